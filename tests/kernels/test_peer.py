"""Agreement with `unsim`, the package of the paper's author, in its fixed-route mode."""

import numpy as np
import pytest

import unsim_torch as ut
from problems import bottleneck, build, merge

unsim = pytest.importorskip("unsim")


def uneven_merge():
    links = [
        ("1", "o1", "m", {"length": 730, "merge_priority": 2.5, "free_flow_speed": 17}),
        ("2", "o2", "m", {"length": 415, "capacity": 0.6, "jam_density": 0.15}),
        ("3", "m", "d", {"length": 1234, "capacity": 0.7}),
    ]
    return build(2000, links, [("o1", "d", 0, 1000, 0.55), ("o2", "d", 400, 1000, 0.45)])


def spillback():
    links = [(f"l{i}", f"n{i}", f"n{i + 1}", {"length": 310 + 77 * i}) for i in range(3)]
    links.append(("neck", "n3", "d", {"length": 138, "outflow_capacity": 0.35}))
    return build(3000, links, [("n0", "d", 0, 1200, 0.6)])


def crossing():
    """A diverge, a node with two inlinks and two outlinks, and a merge, all congested."""
    links = [
        ("in", "o", "a"),
        ("upper", "a", "x", {"length": 640, "merge_priority": 2}),
        ("lower", "a", "b", {"length": 380}),
        ("lower2", "b", "x", {"length": 450}),
        ("left", "x", "m", {"length": 520, "capacity": 0.25}),
        ("right", "x", "c", {"length": 270}),
        ("right2", "c", "m", {"length": 330}),
        ("out", "m", "d", {"capacity": 0.55}),
    ]
    s = build(4000, links, [("o", "d", 0, 1500, 0.75)])
    for inlink, first, second, share in [
        ("in", "upper", "lower", 0.6),
        ("upper", "left", "right", 0.7),
        ("lower2", "left", "right", 0.2),
    ]:
        s.set_turning_fraction(inlink, first, share)
        s.set_turning_fraction(inlink, second, 1 - share)
    return s


def run_peer(s):
    world = unsim.World(deltat=s.dt, tmax=s.duration, print_mode=0, save_mode=0)
    for node in s.nodes:
        rows = {}
        for turn, share in s.turning_fractions.items():
            if turn.node == node:
                rows.setdefault(turn.inlink, {})[turn.outlink] = share
        if len(rows) == 1:
            world.addNode(node, diverge_ratio=next(iter(rows.values())))
        else:
            world.addNode(node, turning_fractions=rows or None)
    for link in map(s.link, s.links):
        critical = link.capacity / link.free_flow_speed
        world.addLink(
            *link[:4],
            free_flow_speed=link.free_flow_speed,
            capacity=link.capacity,
            backward_wave_speed=link.capacity / (link.jam_density - critical),
            merge_priority=link.merge_priority,
            capacity_out=link.outflow_capacity or 1e10,
        )
    for demand in s.demands:
        world.adddemand(*demand)
    world.exec_simulation()
    world.analyzer.basic_analysis()
    return world


def gaps(s):
    """Relative gaps: in total time, and the worst in any cumulative count over the link's total."""
    world, out = run_peer(s), ut.TrafficLayer(s, ut.FixedTurns()).double()()
    theirs = np.array([[link.cum_arrival, link.cum_departure] for link in world.LINKS])
    ours = np.stack([out.cum_in, out.cum_out], 1)
    time = out.total_travel_time().item() / world.analyzer.total_travel_time - 1
    return abs(time), (abs(ours - theirs) / theirs[..., -1:]).max()


CASES = [bottleneck, merge, uneven_merge, spillback, crossing]


@pytest.mark.parametrize("case", CASES)
def test_total_time_and_every_count_agree_to_rounding(case):
    assert max(gaps(case())) < 1e-13
