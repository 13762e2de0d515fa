import math
import runpy
from pathlib import Path

import pytest

import unsim_torch as ut

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_tensors_of_a_small_network():
    s = ut.Scenario(600)
    for x, name in enumerate("abcd"):
        s.add_node(name, x, 5, through=name != "a")
    for name, length in {"ab": 1200, "bc": 600, "bd": 600, "cd": 600}.items():
        s.add_link(name, *name, length, 20, 1.0, 0.3, lanes=2)
    s.ban_turn("ab", "bd")
    for origin, destination in ("ad", "bd", "da", ("c", None)):
        s.add_demand(origin, destination, 0, 60, 0.1)
    graph = ut.nn.graph_tensors(s)
    assert graph.x.tolist() == [[1, 1, 0], [1, 0, 1], [1, 0, 1], [1, 1, 1]]
    assert graph.pos.tolist() == [[0, 5], [1, 5], [2, 5], [3, 5]]
    assert graph.edge_index.tolist() == [[0, 1, 1, 2], [1, 2, 3, 3]]
    assert graph.edge_attr[0].tolist() == pytest.approx([0, 0, 0, 0, math.log(2)])
    assert graph.turn_index.T.tolist() == [[0, 1], [1, 3]]
    assert graph.od_index.T.tolist() == [[0, 3], [1, 3], [3, 0], [2, -1]]
    assert graph.path_index.T.tolist() == [[0, 0], [0, 1], [0, 3], [1, 2]]


def test_a_network_without_trips_has_empty_pairs():
    s = ut.Scenario(600)
    s.add_node("a")
    s.add_node("b")
    with pytest.raises(ValueError, match="no links"):
        ut.nn.graph_tensors(s)
    s.add_link("ab", "a", "b", 1000)
    graph = ut.nn.graph_tensors(s)
    assert graph.turn_index.shape == graph.od_index.shape == graph.path_index.shape == (2, 0)


@pytest.mark.slow
def test_the_graph_network_beats_a_scaled_prior_in_larger_cities():
    errors = runpy.run_path(EXAMPLES / "graph_network.py")["main"](["--quick"])["larger cities"]
    assert errors["graph network"] < errors["scaled prior"] < errors["prior"]


@pytest.mark.slow
def test_laplace_intervals_hold_the_truth_and_choose_useful_detectors():
    found = runpy.run_path(EXAMPLES / "place_detectors.py")["main"](["--quick", "--cities", "5"])
    assert 0.8 < found["OD entries inside"] < 0.98 and 0.8 < found["uncounted links inside"] < 0.98
    assert found["with the chosen detectors"] < found["with random ones"]
