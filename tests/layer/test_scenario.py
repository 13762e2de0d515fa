import numpy as np
import pytest

import unsim_torch as ut
from problems import build, fork


def test_things_keep_the_order_of_first_mention():
    links = [("z", "c", "b"), ("y", "b", "a"), ("x", "a", "c")]
    s = build(100, links, [("b", "a", 0, 50, 0.1), ("a", "c", 20, 50, 0.2), ("b", "a", 0, 20, 0.3)])
    assert (s.nodes, s.links) == (["c", "b", "a"], ["z", "y", "x"])
    assert (s.od_pairs, s.origins, s.destinations) == (
        [("b", "a"), ("a", "c")],
        ["b", "a"],
        ["a", "c"],
    )
    assert (s.link_index("x"), s.od_index("a", "c"), s.destination_index("c")) == (2, 1, 1)
    assert s.demand_times == [0, 20, 50]
    np.testing.assert_allclose(s.demand_matrix(), [[0.4, 0.1], [0, 0.2]])


def test_other_demand_times_keep_the_volumes():
    s = fork()
    s.demand_times = [0, 400, 1200]
    np.testing.assert_allclose(s.demand_matrix() * [400, 800], [[160, 40], [0, 200]])
    with pytest.raises(ValueError, match="'o' to 'B' over 500-1000 s lies outside"):
        s.demand_times = [0, 900]


def test_a_layer_is_untouched_by_later_changes():
    s = fork()
    layer = ut.TrafficLayer(s)
    s.add_demand("o", "m", 0, 100, volume=10)
    assert layer.scenario.destinations == ["A", "B"]
    assert layer.default("demand").shape == (2, 2)


def test_unset_fractions_follow_the_demand():
    s = fork()
    s.add_demand("o", "A", 0, 500, volume=400)
    s.set_turning_fraction("trunk", None, 0.2)
    layer = ut.TrafficLayer(s, ut.FixedTurns())
    fractions = zip(layer.turns, layer.default("turning_fraction"), strict=True)
    trunk = {turn.outlink: float(value) for turn, value in fractions if turn.inlink == "trunk"}
    assert trunk == pytest.approx({"a": 0.6, "b": 0.2, None: 0.2})


def test_the_layer_says_what_it_chose_or_leaves_out():
    links, trips = [("l", "o", "d")], [("o", "d", 0, 1000, 0.5)]
    with pytest.warns(ut.TrafficWarning, match="Picked dt = 30 s"):
        ut.TrafficLayer(build(1200, links, trips, dt=None))
    with pytest.warns(ut.TrafficWarning, match="ends at 1001 s"):
        ut.TrafficLayer(build(1000, links, trips, dt=7))
    with pytest.warns(ut.TrafficWarning, match="200 vehicles depart after"):
        ut.TrafficLayer(build(600, links, trips))
