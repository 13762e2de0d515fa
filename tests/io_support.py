"""Small inputs and comparisons that the tests of readers and writers share."""

import numpy as np
import pytest

from unsim_torch import Scenario

NODES = "node_id,x_coord,y_coord,zone_id\nc,2,0,30\na,0,0,10\nb,1,0.5,\n"
LINKS = (
    "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity\n"
    "ab,a,b,true,1.5,72,2,1800\n"
    "bc,b,c,true,0.25,36,1,900\n"
)
DEMAND = "o_zone_id,d_zone_id,start,end,volume\n10,30,0,600,60\n10,30,600,1200,30.6\n"
CONFIG = "dataset_name,long_length,speed\nsmall,kilometer,kph\n"

strict = pytest.mark.filterwarnings("error::unsim_torch.TrafficWarning")


def write(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def gmns(folder, **tables):
    """Write a two-link network. A keyword replaces a table, and None omits it."""
    for name, text in (
        {"node": NODES, "link": LINKS, "demand": DEMAND, "config": CONFIG} | tables
    ).items():
        if text is not None:
            write(folder, f"{name}.csv", text)
    return folder


def volumes(scenario):
    """Vehicles by OD pair."""
    totals = scenario.demand_matrix() @ np.diff(scenario.demand_times)
    return dict(zip(scenario.od_pairs, totals.tolist(), strict=True))


def full_scenario():
    """Uses everything that a scenario can hold."""
    s = Scenario(1000)
    s.add_node("=o", -1.5, 2, through=False)
    s.add_node("Köln, Süd", 1, 0, capacity=0.7)
    s.add_node("007", 2, 1)
    s.add_node("NA", 2, -1)
    s.add_link("in", "=o", "Köln, Süd", 1000 / 3, 21, 1.1, 0.33, 2, lanes=3, toll=12.5)
    s.add_link("-up", "Köln, Süd", "007", 500, outflow_capacity=0.0, inflow_capacity=0.4)
    s.add_link("'+down", "Köln, Süd", "NA", 0)
    s.add_link("back", "Köln, Süd", "=o", 400)
    s.ban_turn("in", "back")
    s.set_turning_fraction("'+down", None, 1)
    s.add_demand("=o", "007", 0, 300, 0.1)
    s.add_demand("=o", "NA", 100, 400, volume=0)
    s.add_demand("=o", None, 0, 400, 0.25)
    s.set_turning_fraction(None, "in", 1)
    s.set_turning_fraction("in", "-up", 0.3)
    s.set_turning_fraction("in", "'+down", 0.7)
    s.demand_times = [0, 200, 500]
    return s


def assert_same(a, b):
    """Equal networks, turns and demand, up to rounding."""
    assert (a.nodes, a.links, a.od_pairs) == (b.nodes, b.links, b.od_pairs)
    records = [(a.node(name), b.node(name)) for name in a.nodes]
    for mine, other in records + [(a.link(name), b.link(name)) for name in a.links]:
        close = [pytest.approx(x, rel=1e-12) if isinstance(x, float) else x for x in other]
        assert list(mine) == close
    assert (a.banned_turns, a.turning_fractions) == (b.banned_turns, b.turning_fractions)
    assert a.demand_times == b.demand_times
    np.testing.assert_allclose(a.demand_matrix(), b.demand_matrix(), rtol=1e-12)
