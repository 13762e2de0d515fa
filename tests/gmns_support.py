"""The set-up that the tests of GMNS folders share."""

import warnings

from io_support import gmns
from unsim_torch import TrafficWarning
from unsim_torch.io import read_gmns

ENDS = "link_id,from_node_id,to_node_id"
VALUES = "length,free_speed,lanes,capacity"


def read(folder, **options):
    return read_gmns(folder, duration=2400, **options)


def heard(folder, **options):
    """The scenario, and each warning's text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrafficWarning)
        return read(folder, **options), [str(warning.message) for warning in caught]


def network(folder, header, *rows, **tables):
    """Links of 1 km at 72 km/h, with further columns as given."""
    link = f"{VALUES},{header}\n" + "".join(f"1,72,1,1800,{row}\n" for row in rows)
    return gmns(folder, **{"link": link, "demand": None} | tables)


def extended(text, header, *cells):
    lines = zip(text.splitlines(), (header, *cells), strict=True)
    return "".join(f"{line},{more}\n" for line, more in lines)
