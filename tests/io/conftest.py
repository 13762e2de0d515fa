import pytest


@pytest.fixture(scope="session")
def fork(tmp_path_factory):
    """The net.xml of `sumo_support`, with its taz.xml beside it."""
    import sumo_support as sumo

    folder = tmp_path_factory.mktemp("fork")
    sumo.xml(folder, "taz.xml", "additional", sumo.TAZ)
    return sumo.convert(folder, sumo.NODES, sumo.EDGES)


@pytest.fixture(scope="session")
def grid(tmp_path_factory):
    """The net.xml of `sumo_support.make_grid`."""
    import sumo_support as sumo

    return sumo.make_grid(tmp_path_factory.mktemp("grid"))
