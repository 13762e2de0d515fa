"""`SignalTiming`, `optimize_signals` and its command."""

import csv

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unsim_torch as ut
from problems import build
from unsim_torch import Phase
from unsim_torch.cli import main

ROAD = {"length": 400, "free_flow_speed": 10, "capacity": 0.5, "jam_density": 0.15}


def street(main_flow=0.25, side_flow=0.05, greens=(27, 27), offset=0, actuated=False):
    """Two signals 400 m apart on a one-way street, each with a side street."""
    links = [("w", "W", "A"), ("m", "A", "B"), ("e", "B", "E")]
    links += [("sa", "SA", "A"), ("na", "A", "NA"), ("sb", "SB", "B"), ("nb", "B", "NB")]
    s = build(1500, [(*link, ROAD) for link in links], [], dt=2)
    for name, road, side, start in (("A", "w", "sa", 0), ("B", "m", "sb", offset)):
        phases = [Phase(greens[0], [road]), Phase(3, yellow=[road]), Phase(greens[1], [side])]
        phases += [Phase(2, yellow=[side]), Phase(1)]
        s.add_signal(name, phases, offset=start, actuated=actuated and name == "B")
    for origin, end, route, flow in (
        ("W", "E", ["w", "m", "e"], main_flow),
        ("SA", "NA", ["sa", "na"], side_flow),
        ("SB", "NB", ["sb", "nb"], side_flow),
    ):
        s.add_demand(origin, end, 0, 1200, flow, route=route)
    return s


def layer_of(s):
    return ut.TrafficLayer(s, ut.GivenRoutes())


@pytest.fixture(scope="module")
def layer():
    return layer_of(street(greens=(49, 5), offset=7))


@pytest.mark.parametrize("cycles", [False, True])
def test_scores_of_zero_give_the_scenarios_plans(layer, cycles):
    for name, value in ut.nn.SignalTiming(layer, cycles=cycles)().items():
        assert value.tolist() == pytest.approx(layer.default(name).tolist(), rel=1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e4, 1e4, width=32), min_size=14, max_size=14), st.booleans())
def test_any_scores_give_a_valid_plan(layer, values, cycles):
    timing = ut.nn.SignalTiming(layer, ["A"], cycles=cycles, longest_cycle=100)
    scores = torch.tensor(values[: timing.size], requires_grad=True)
    plan = timing(scores)
    first, second = plan["phase_duration"].view(2, 5).tolist()
    assert [first[k] for k in (1, 3, 4)] == [3, 2, 1]
    assert min(first[0], first[2]) >= 5
    assert sum(first) <= 100.001 if cycles else sum(first) == pytest.approx(60, rel=1e-5)
    assert [*second, plan["signal_offset"].tolist()[1]] == pytest.approx([49, 3, 5, 2, 1, 7])
    assert torch.autograd.grad(sum(x.sum() for x in plan.values()), scores)[0].isfinite().all()


def test_a_green_at_its_least_can_grow_and_a_cycle_can_be_set(layer):
    timing = ut.nn.SignalTiming(layer, batch=[2])
    timing()["phase_duration"][:, 2].sum().backward()
    assert timing.scores.grad[:, 2].tolist() == pytest.approx([2, 2])
    plan = timing(cycle=torch.tensor([[90.0, 30.0], [1.0, 60.0]]))
    assert timing.by_signal(plan["phase_duration"]).tolist() == [[90, 30], [16, 60]]


def test_bad_arguments_are_named(layer):
    with pytest.raises(ValueError, match="Unknown signal 'C'"):
        ut.optimize_signals(layer, ["C"])
    with pytest.raises(ValueError, match=r"scores must have shape \(..., 12\)"):
        ut.nn.SignalTiming(layer)(torch.zeros(3))
    with pytest.raises(ValueError, match="has no signals"):
        ut.optimize_signals(ut.TrafficLayer(ut.synthetic.city(size=2).scenario))


@pytest.mark.slow
def test_retiming_finds_the_best_split_and_the_green_wave():
    """The baseline tries every whole split, with the offset of 40 s that a platoon takes to B."""
    layer = layer_of(street(0.2, 0.1, offset=25))
    fit = ut.optimize_signals(layer, cycles=[], variation=0, steps=60)
    greens = torch.arange(20.0, 45)
    plans = layer.default("phase_duration").repeat(len(greens), 1)
    plans[:, [0, 5]], plans[:, [2, 7]] = greens[:, None], 54 - greens[:, None]
    best = layer(phase_duration=plans, signal_offset=torch.tensor([0, 40.0])).total_delay().min()
    assert fit.after.total_delay() < 1.02 * best
    middle = layer.scenario.link_index("m")
    assert fit.after.link_delay()[middle] < 0.02 * fit.before.link_delay()[middle]
    assert fit.phase_duration.view(2, 5).sum(-1).tolist() == [60, 60]
    assert torch.equal(fit.phase_duration, fit.phase_duration.round())


@pytest.mark.slow
def test_light_traffic_gets_a_shorter_cycle_and_heavy_traffic_a_longer_one():
    light, heavy = (
        ut.optimize_signals(layer_of(street(*flows)), cycles=[30, 100], variation=0)
        for flows in ((0.08, 0.08), (0.235, 0.235))
    )
    assert [float(fit.phase_duration[:5].sum()) for fit in (light, heavy)] == [30, 100]


@pytest.mark.slow
def test_signals_that_gain_little_or_are_actuated_stay_exactly_as_they_were():
    layer = layer_of(street(actuated=True))
    with pytest.warns(ut.TrafficWarning, match="'B' respond to traffic"):
        fit = ut.optimize_signals(layer, cycles=[], variation=0)
    assert fit.retimed == ["A"]
    assert fit.phase_duration[5:].tolist() == [27, 3, 27, 2, 1]
    timid = ut.optimize_signals(layer, ["A"], cycles=[], variation=0, least_gain=5)
    assert (timid.retimed, timid.saving) == ([], 0)
    assert torch.equal(timid.signal_offset, layer.default("signal_offset"))


def test_the_command_writes_the_plans_and_reports_each_junction(tmp_path, capsys):
    ut.save_scenario(tmp_path / "street.json", street())
    words = ["optimize-signals", str(tmp_path / "street.json"), "--out", str(tmp_path / "out")]
    assert main([*words, "--cycles", "none", "--variation", "0"]) == 0
    assert capsys.readouterr().out.startswith("Retiming 2 of 2 signals saves")
    with open(tmp_path / "out" / "signals.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["signal_id"] == "A"]
    assert [row["kind"] for row in rows] == ["green", "yellow", "green", "yellow", "red"]
    assert float(rows[0]["duration"]) > 40
    assert sum(float(row["duration"]) for row in rows) == 60
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "27 3Y 27 2Y 1R" in page
    assert "From w to e" in page
    assert main([*words, "--check-in-sumo"]) == 2


@pytest.mark.slow
def test_sumo_confirms_the_plans_of_the_command(tmp_path, capsys, monkeypatch):
    from sumo_support import ENTRY, SUMO_HOME, config, convert

    monkeypatch.setenv("SUMO", f"{SUMO_HOME}/bin/sumo")
    nodes = {"w": (-400, 0), "c": (0, 0, "traffic_light"), "e": (400, 0)}
    nodes |= {"s": (0, -400), "n": (0, 400)}
    edges = "".join(f'<edge id="{a}{b}" from="{a}" to="{b}"/>' for a, b in ("wc", "ce", "sc", "cn"))
    flows = "".join(
        f'<flow id="{a}" begin="0" end="2400" probability="{p}" from="{a}" to="{b}" {ENTRY}/>'
        for a, b, p in (("wc", "ce", 0.22), ("sc", "cn", 0.03))
    )
    scenario = config(tmp_path, convert(tmp_path, nodes, edges), flows)
    assert (
        main(["optimize-signals", str(scenario), "--check-in-sumo", "--out", f"{tmp_path}/o"]) == 0
    )
    line = next(
        x for x in capsys.readouterr().out.splitlines() if x.startswith("Time lost in SUMO")
    )
    before, after = (float(word) for word in line.split()[-4::2])
    assert after < 0.5 * before
