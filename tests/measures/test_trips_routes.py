"""Virtual vehicles that choose their path, and the paper's derivative tables."""

import functools
import re
import runpy
from pathlib import Path

import pytest
import torch

import unsim_torch as ut
from measured import Case, check_gradients, close, double, stack
from problems import build
from unsim_torch.measures import _expected, _search

ROUTING = ut.LogitDUO(scale=0.05, interval=42, travel_time="segments")
SMOOTH = ut.SmoothDUO(scale=0.05, interval=42)


@functools.cache
def town(routing=ROUTING):
    """A 2 by 3 grid of two-way streets, with a banned turn and a node that may not be passed."""
    s = ut.Scenario(duration=1500, dt=5)
    for node in "abcdef":
        s.add_node(node, through=node != "c")
    for number, (a, b) in enumerate(["ab", "bc", "de", "ef", "ad", "be", "cf"]):
        s.add_link(a + b, a, b, length=310 + 37 * number)
        s.add_link(b + a, b, a, length=560 - 29 * number)
    s.ban_turn("ab", "be")
    s.add_demand("a", "f", 0, 400, 0.55)
    s.add_demand("b", "d", 0, 400, 0.35)
    layer = ut.TrafficLayer(s, routing, record_turns=True).double()
    limit = double(9.0).repeat(14, 15)
    limit[s.link_index("ad"), 1:3], limit[s.link_index("be"), :4] = 0.13, 0.07
    names = ["demand", *routing.inputs]
    return Case(layer, *names, outflow_capacity=limit)


def all_paths(layer, origin, destination):
    s, turns = layer.scenario, {turn[1:] for turn in layer.turns}
    paths = [[name] for name in s.links if s.link(name).from_node == origin]
    while paths:
        path = paths.pop()
        if s.link(path[-1]).to_node == destination:
            yield path
        else:
            paths += [[*path, x] for x in s.links if (path[-1], x) in turns and x not in path]


@pytest.mark.parametrize("pair", ["af", "bd", "bf", "ce", "fa"])
def test_the_fastest_path_beats_every_other(pair, monkeypatch):
    monkeypatch.setattr(_search, "_LABELS", 1000)
    out = stack(town().run(), town().run(**town().closed("outflow_capacity", 6, 100, 600)))
    depart = torch.linspace(0, 700, 57)
    paths = list(all_paths(town().layer, *pair))
    times = out.path_travel_time(paths, depart[:, None], origin_wait=True)
    close(out.od_travel_time(*pair, depart), times.amin(-1))
    chosen = double(
        [[paths.index(path) for path in row] for row in out.fastest_path(*pair, depart)]
    )
    close(times.gather(-1, chosen.long()[..., None])[..., 0], times.amin(-1))
    assert len(chosen.unique()) > 1 or pair not in ("bd", "bf")


def test_paths_respect_banned_turns_and_closed_nodes():
    out = town().run(demand=0)
    assert out.fastest_path(["a", "b", "a"], ["e", "f", "c"], 0) == [
        ["ad", "de"],
        ["be", "ef"],
        ["ab", "bc"],
    ]
    for path in (["ab", "be"], ["bc", "cf"]):
        with pytest.raises(ValueError, match="banned, or the node has through=False"):
            out.path_travel_time(path, 0)


@pytest.mark.parametrize(
    "routing", [ROUTING, ut.LogitDUO(0.02, loop_free=True), SMOOTH, ut.DUO(60)]
)
def test_route_shares_are_the_simulators(routing):
    case, generator = town(routing), torch.Generator().manual_seed(1)
    inputs = {"demand": [[0.7], [0.0]], "toll": 20 * torch.rand(14, 1, generator=generator)}
    if "route_bias" in case.inputs:
        inputs["route_bias"] = torch.rand(14, 2, generator=generator)
    with torch.set_grad_enabled(routing in (ROUTING, SMOOTH)):  # whichever spares a compilation
        out, s = case.run(**inputs), case.layer.scenario
    update = torch.searchsorted(out.route_times, out.times[:-1], right=True) - 1
    rows = [row for row, turn in enumerate(case.layer.turns) if turn.inlink is not None]
    leaving = out.cum_out.diff()[[s.link_index(case.layer.turns[row].inlink) for row in rows]]
    close(out.turning_counts(5, rows), out.route_shares("f")[rows][:, update] * leaving, 1e-8)


def test_expected_time_takes_the_simulators_shares_under_a_concave_diagram():
    links = [
        ("a", "o", "d", {"length": 3000, "outflow_capacity": 0.3}),
        ("b", "o", "d", {"length": 3300}),
    ]
    trips = [("o", "d", 0, 300, 0.9), ("o", "d", 300, 420, 0.05), ("o", "d", 420, 700, 0.9)]
    layer = ut.TrafficLayer(build(1500, links, trips, 10), ut.LogitDUO(0.1, 30, "segments"))
    density, flow = double([[0.012, 0.07, 0.12, 0.2]] * 2), double([[0.3, 0.8, 0.65, 0]] * 2)
    out = layer(diagram=ut.Diagram(density, flow, 1))
    # On steps, where nothing is interpolated, and with no wait at the origin.
    step = (out.origin_queue[0, :69] < 1e-9).nonzero()[:, 0]
    depart, entering = out.times[step], out.cum_in.diff()[:, step]
    times = out.path_travel_time([["a"], ["b"]], depart[:, None]).T
    assert len(step) > 60
    close(out.expected_travel_time("o", "d", depart), (entering * times).sum(0) / entering.sum(0))


def test_expected_time_is_the_mean_time_of_the_simulated_vehicles():
    # In free flow that is exact, loops and all.
    out = town().run(demand=[[0.01], [0]], outflow_capacity=9, logit_scale=0.05)
    assert out.unfinished() < 1e-7
    close(out.expected_travel_time("a", "f", 123.4), out.average_travel_time(), 1e-6)
    assert out.average_travel_time() > 1.01 * out.od_travel_time("a", "f", 0)
    out, depart = town().run(), torch.arange(0.5, 400)
    times = out.expected_travel_time(["a", "b"], ["f", "d"], depart[:, None])
    close((times * double([0.55, 0.35])).sum(), out.total_travel_time(), 5e-3)


@pytest.mark.parametrize(("routing", "entries"), [(ROUTING, 1), (SMOOTH, 4_000_000)])
@pytest.mark.slow
def test_gradients_through_route_choice(routing, entries, monkeypatch):
    monkeypatch.setattr(_expected, "_ENTRIES", entries)
    trips = ["a", "b", "a"], ["f", "d", "f"], [101.3, 222.2, 333.1]
    check_gradients(
        town(routing),
        {
            "expected": lambda out: out.expected_travel_time(*trips),
            "costs": lambda out: out.link_costs(),
            "fastest": lambda out: out.od_travel_time(*trips),
        },
        demand=[[0.553], [0.347]],
        toll=[[3.0 + 0.37 * link] for link in range(14)],
        logit_scale=0.047,
        route_bias=0.3,
    )


@pytest.mark.slow
def test_the_example_prints_the_papers_tables(capsys):
    example = Path(__file__).parents[2] / "examples" / "paper_derivatives.py"
    runpy.run_path(str(example), run_name="__main__")
    rows = [re.split(r"\s{2,}", line.strip()) for line in capsys.readouterr().out.splitlines()]
    table = {
        label: [float(x.replace(",", "")) for x in slopes]
        for label, *slopes in rows
        if slopes[0] != "automatic"
    }
    assert len(table) == 21
    for label, (automatic, *sides) in table.items():
        slack = 0.02 * max(map(abs, sides))
        assert min(sides) - slack <= automatic <= max(sides) + slack, label

    expected = {
        "total time by q1": 392_500,
        "total time by q2": 352_500,
        "trip from o1 at 500 s by priority 1": -56.25,
        "trip from o2 at 500 s by priority 1": 75,
        "total time by capacity": -586_316,
        "average time on fast1 by capacity": -314.25,
        "fast path at 1500 s by capacity": -570.36,
    }
    zero = [label for label in table if re.search("at 100 s|link 3|slow|on fast2", label)]
    assert len(zero) == 9
    # The paper's figures were computed in float32.
    for label, value in (expected | dict.fromkeys(zero, 0)).items():
        assert table[label][0] == pytest.approx(value, rel=1e-4, abs=0.011), label
