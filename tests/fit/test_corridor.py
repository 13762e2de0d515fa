import csv
import html
import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unsim_torch as ut
from report_support import Page
from unsim_torch.cli import main
from unsim_torch.fit._corridor_start import measured_diagram
from unsim_torch.fit.corridor import calibrate_fd
from unsim_torch.fit.corridor_model import Corridor
from unsim_torch.io import read_detectors, read_gmns, write_gmns
from unsim_torch.losses import squared_error
from unsim_torch.synthetic import freeway

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = {"methods": ["triangle"], "steps": 4}
SPEED, CAPACITY, JAM = 29, 1.65, 0.39  # the generated freeway's textbook values
WAVE = CAPACITY / (JAM - CAPACITY / SPEED)


@pytest.fixture(scope="module")
def road():
    return freeway()


def changed(data, kind, values, days=slice(None)):
    """`data` with the counts or speeds of some detectors replaced."""
    old = getattr(data, kind)
    new = old.values.copy()
    for name, value in values.items():
        new[days, np.array(old.detectors) == name] = value
    return replace(data, **{kind: replace(old, values=new)})


def steady(data, flows, speeds):
    counts = {name: 300 * flow for name, flow in flows.items()}
    return changed(changed(data, "counts", counts), "speeds", speeds)


def last_interval(scenario, data):
    with torch.no_grad():
        return [x[0, :, -1].tolist() for x in Corridor(scenario, data)()]


def test_free_flow_follows_the_counts_of_the_entrance_and_the_ramps(road):
    scenario, data = road
    data = steady(data, {"m0": 1, "on": 0.2, "off": 0.3, "m6": 0.5}, {"m0": SPEED, "m6": SPEED})
    flow, speed = last_interval(scenario, data)
    assert flow == pytest.approx([1, 1, 1.2, 0.9], rel=1e-4)
    assert speed == pytest.approx([SPEED] * 4, rel=1e-4)


def test_a_queue_takes_the_state_that_the_last_detector_reads(road):
    scenario, data = road
    flows = np.array([0.9, 0.9, 1.1, 0.8])
    speeds = flows / (JAM - flows / WAVE)
    ends = {"m0": speeds[0], "m6": speeds[-1]}
    data = steady(data, {"m0": 0.9, "on": 0.2, "off": 0.3, "m6": 0.8}, ends)
    flow, speed = last_interval(scenario, data)
    assert flow == pytest.approx(flows, rel=2e-3)
    assert speed == pytest.approx(speeds, rel=2e-3)


def test_demand_that_a_queue_turned_away_is_not_stored(road):
    scenario, data = road
    jammed = np.where(np.arange(18) < 8, 1.0, SPEED)
    flows = {"m0": 1, "on": 0, "off": 0, "m6": np.where(jammed < SPEED, 0.3, 1)}
    flow, _ = last_interval(scenario, steady(data, flows, {"m0": SPEED, "m6": jammed}))
    assert flow == pytest.approx([1] * 4, rel=1e-3)


def test_a_fast_day_scales_the_speeds(road):
    scenario, data = road
    data = steady(data, {"m0": 1, "m6": 1}, {"m0": SPEED, "m6": SPEED})
    data = changed(data, "speeds", {"m0": 1.1 * SPEED, "m6": 1.1 * SPEED}, days=2)
    with torch.no_grad():
        speed = Corridor(scenario, data, usual_days=["1", "2"])().speed[:, 1, -1]
    assert speed.tolist() == pytest.approx([SPEED, SPEED, 1.1 * SPEED], rel=1e-4)


def test_interpolation_is_linear_in_distance(road):
    data = steady(road[1], {"m0": 0.6, "m6": 1.2}, {"m0": 30, "m6": 12})
    flow, speed = (x[1, :, 5].tolist() for x in Corridor(road[0], data).interpolated())
    assert flow == pytest.approx([0.6, 0.8, 1, 1.2]) and speed == pytest.approx([30, 24, 18, 12])


@pytest.mark.slow
def test_the_test_days_inner_detectors_touch_nothing_but_the_score(road):
    scenario, data = road
    spoiled = changed(changed(data, "counts", {"m2": 7}, 2), "speeds", {"m2": 3, "m4": np.nan}, 2)
    fit, other = (calibrate_fd(scenario, x, **SHORT) for x in (data, spoiled))
    assert (fit.train, fit.test) == (["1", "2"], ["3"])
    for method in ("triangle", "interpolation", "historical mean"):
        assert all(map(torch.equal, fit.predictions[method], other.predictions[method]))
    error = other.predictions["triangle"].speed[2, 1, 3:] - 3
    assert other.errors()["triangle"].speed == pytest.approx(error.square().mean().sqrt().item())


def test_validation_days_choose_the_step_that_is_kept(road):
    fit = calibrate_fd(*road, validation=["3"], test=[], **SHORT)
    pairs = zip(fit.predictions["triangle"], fit.corridor.measured(), strict=True)
    loss = sum(squared_error(a[2, :, 3:], b[2, :, 3:]).item() for a, b in pairs)
    assert fit.train == ["1", "2"]
    assert min(fit.models["triangle"].history.loss) == pytest.approx(loss, rel=1e-3)


def test_gaps_in_a_boundary_are_filled_with_a_warning(road):
    scenario, data = road
    counts = np.linspace(200, 370, 18)
    whole = Corridor(scenario, changed(data, "counts", {"m0": counts}))
    counts[4:7] = np.nan
    with pytest.warns(ut.TrafficWarning, match="9 missing counts of detectors 'm0'"):
        gappy = Corridor(scenario, changed(data, "counts", {"m0": counts}))
    torch.testing.assert_close(gappy.balance(), whole.balance())
    with pytest.raises(ValueError, match=r"'m6' drives .* no speeds on day 2"):
        Corridor(scenario, changed(data, "speeds", {"m6": np.nan}, days=1))


STEADY = {"m0": 1, "m2": 1, "on": 0.2, "m4": 1.2, "off": 0.3, "m6": 0.9}
FREE = dict.fromkeys(["m0", "m2", "m4", "m6"], SPEED)


@pytest.mark.parametrize("dead", ["on", "off"])
def test_a_dead_ramp_s_flow_is_inferred_from_the_usual_days(road, dead):
    data = steady(road[1], STEADY | {dead: np.nan}, FREE)
    # The third day has less traffic, and inner detectors that must not matter.
    data = changed(data, "counts", {"m0": 300 * 0.6, "m2": 1, "m4": 1}, days=2)
    corridor = Corridor(road[0], data, usual_days=["1", "2"])
    with torch.no_grad():
        flow = corridor().flow[:, :, -1].tolist()
    assert flow[0] == pytest.approx([1, 1, 1.2, 0.9], rel=1e-4)
    # An inferred exit takes its usual quarter, and a counted one its count.
    assert flow[2] == pytest.approx([0.6, 0.6, 0.8, 0.6 if dead == "off" else 0.5], rel=1e-4)
    assert [gap.uncounted for gap in corridor.imbalances if gap.uncounted] == [[dead]]
    assert not any(gap.is_suspect for gap in corridor.imbalances)


def test_vehicles_that_a_queue_stores_are_not_taken_for_an_exit(road):
    # From m4 on, the density rises by 0.01 veh/km each second. The gap after m4 is 1,200 m long,
    # and the one before it, which fills half as fast, is too.
    density = 0.04 + 1e-5 * 300 * np.arange(18)
    speeds = FREE | {"m4": 1.2 / density, "m6": 0.9 / density}
    data = steady(road[1], STEADY | {"off": np.nan}, speeds)
    balance = Corridor(road[0], data).balance()[0, -1, 8].item()
    assert balance == pytest.approx(0.9 + 1e-5 * (1200 + 600), rel=1e-4)


def test_a_ramp_that_misses_a_day_gets_its_usual_counts(road):
    data = changed(steady(road[1], STEADY, FREE), "counts", {"on": np.nan}, days=2)
    with pytest.warns(ut.TrafficWarning, match="'on' has no counts on '3', so they are inferred"):
        balance = Corridor(road[0], data).balance()
    assert balance[2, :, 0].tolist() == pytest.approx([1, 1, 1.2, 0.9])


def test_an_imbalance_is_blamed_on_its_own_gap_alone(road):
    data = steady(road[1], STEADY | {"m2": 0.7, "m4": 0.9, "m6": 0.6}, FREE)
    with pytest.warns(ut.TrafficWarning) as caught:
        fit = calibrate_fd(road[0], data, methods=[])
    (message,) = (str(warning.message) for warning in caught)
    assert message.startswith("Detector 'm2' counts 35% less than 'm0'")
    assert [gap.flow for gap in fit.corridor.imbalances] == pytest.approx([-0.3, 0, 0])


def test_the_historical_mean_leaves_out_the_day_itself(road):
    data = changed(road[1], "speeds", {"m2": np.array([[20], [24], [29]])})
    fit = calibrate_fd(road[0], data, methods=[])
    assert fit.predictions["historical mean"].speed[:, 1, 5].tolist() == [24, 20, 22]
    assert fit.errors(detectors=["m2"])["historical mean"].speed == pytest.approx(7)


def test_an_end_that_misses_a_day_gives_way_to_its_neighbour(road):
    data = changed(road[1], "speeds", {"m6": np.nan}, days=1)
    with pytest.warns(ut.TrafficWarning, match="runs from 'm0' to 'm4'"):
        assert calibrate_fd(road[0], data, methods=[]).corridor.detectors == ["m0", "m2", "m4"]


def test_the_start_passes_through_the_measured_points(road):
    # Each detector is in free flow at 1 veh/s for half of the time, and else in a queue.
    free = np.arange(18) < 9
    flows, speeds = np.where(free, 1, 0.6), np.where(free, 25, 4)
    main = dict.fromkeys(FREE, flows) | {"on": 0, "off": 0}
    corridor = Corridor(road[0], steady(road[1], main, dict.fromkeys(FREE, speeds)))
    diagram = measured_diagram(corridor, ["1", "2"])
    found = diagram.flow_at(torch.tensor([[1 / 25, 0.6 / 4]]))
    torch.testing.assert_close(found, torch.tensor([1, 0.6]).expand_as(found))


def test_several_starts_are_averaged_and_give_a_spread(road):
    fit = calibrate_fd(*road, starts=2, **SHORT)
    one, other = (start.speed for start in fit.starts["triangle"])
    torch.testing.assert_close(fit.predictions["triangle"].speed, (one + other) / 2)
    first, second = (errors.speed for errors in fit.spread()["triangle"])
    assert first == pytest.approx(calibrate_fd(*road, **SHORT).errors()["triangle"].speed)
    assert first != second and fit.errors()["triangle"].speed < (first + second) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": ["1", "2"], "test": ["2"]}, "Day 2 is named twice"),
        ({"test": ["9"]}, "Unknown day '9'"),
        ({"test": ["1", "2", "3"]}, "No day is left"),
        ({"upstream": "m6", "downstream": "m0"}, "order of upstream and downstream"),
        ({"upstream": "m4"}, "No detector between 'm4' and 'm6'"),
        ({"upstream": "m0", "exclude": ["m0"]}, "is an end of the corridor"),
        ({"exclude": ["m22"]}, "Did you mean 'm2'"),
        ({"warm_up": 5400}, "leaves no interval"),
        ({"methods": ["cubic"]}, "Unknown method"),
    ],
)
def test_bad_input_is_named(road, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate_fd(*road, **options)


@pytest.mark.slow
def test_the_command_agrees_with_the_function_and_resumes(road, tmp_path):
    scenario, data = road
    folder, out = tmp_path / "road", tmp_path / "out"
    network = ut.Scenario(scenario.duration, scenario.dt)
    for node in map(scenario.node, scenario.nodes):
        network.add_node(*node[:3])
    for link in map(scenario.link, scenario.links):
        network.add_link(**link._asdict())
    write_gmns(folder, network)
    sites = [f"{name},{name},{kind}" for name, kind in data.kinds.items()]
    (folder / "detectors.csv").write_text("\n".join(["detector_id,link_id,kind", *sites]))
    lines = ["time,detector_id,count,speed_mps"]
    for day, (counts, speeds) in enumerate(
        zip(data.counts.values, data.speeds.values, strict=True)
    ):
        for row, (name, start) in enumerate(zip(data.counts.links, data.counts.start, strict=True)):
            time = np.datetime64(f"2024-03-0{day + 1}T07:00:00") + int(start)
            lines.append(f"{time},{name},{counts[row]},{speeds[row] if row < len(speeds) else ''}")
    (folder / "measurements.csv").write_text("\n".join(lines))

    command = ["calibrate-fd", str(folder), "--out", str(out), "--start-time", "07:00"]
    command += ["--duration", "5400", "--dt", "15", "--methods", "triangle", "--steps", "4"]
    assert main(command) == 0

    def table(name):
        return list(csv.DictReader((out / name).read_text().splitlines()))

    fit, errors = calibrate_fd(scenario, data, **SHORT), table("errors.csv")
    key = ["triangle", "test", "2024-03-03", "m4"]
    (row,) = (row for row in errors if list(row.values())[:4] == key)
    expected = fit.errors(detectors=["m4"])["triangle"].speed * 3.6
    assert float(row["speed_rmse_kph"]) == pytest.approx(expected, rel=1e-3)
    capacity = fit.models["triangle"].diagram.capacity[0].item() * 3600
    assert float(table("diagrams.csv")[0]["flow_vph"]) == pytest.approx(capacity, rel=1e-4)
    assert len(table("predictions.csv")) == 4 * 3 * 4 * 15
    page = Page(out / "report.html")
    assert {"Measured", "Predicted, triangle"} < set(page.captions) and len(page.sources) == 7
    vertices = [row for row in table("diagrams.csv") if row["link_id"] == scenario.links[0]]
    (critical, capacity), (jam, _) = (map(float, list(row.values())[3:]) for row in vertices)
    link, _, lanes, *shown = page.tables["Capacity, speed and jam density"][0]
    expected = capacity / int(lanes), capacity / critical, jam / int(lanes)
    assert link == scenario.links[0]
    assert [float(x.replace(",", "")) for x in shown] == pytest.approx(expected, rel=1e-3)
    assert "over 07:15\u201308:30 of each day" in (out / "report.html").read_text("utf-8")
    speed = {name: f"{errors.speed * 3.6:.1f}" for name, errors in fit.errors().items()}
    beats = fit.errors()["triangle"].speed < fit.errors()["historical mean"].speed
    text = html.unescape((out / "report.html").read_text("utf-8"))
    assert f"errs {speed['triangle']} km/h" in text
    verdict = "beats the historical mean's" if beats else "not beat the historical mean, which errs"
    assert f"{verdict} {speed['historical mean']}" in text
    assert main(command[:4] + command[6:]) == 0 and table("errors.csv") == errors  # no start time
    assert "over 0:15\u20131:30 (h:mm) from the start" in (out / "report.html").read_text("utf-8")
    assert main(command[:4] + command[8:]) == 0 and table("errors.csv") == errors  # nor a duration
    assert "over 07:15\u201308:30 of each day" in (out / "report.html").read_text("utf-8")
    assert main([*command, "--warm-up", "600"]) == 2  # the checkpoint is of another problem

    # Version 0.2 kept a stuck detector, and its checkpoint goes on with it.
    stuck = (re.sub(r",m4,[^,]*", ",m4,300", line) for line in lines)
    (folder / "measurements.csv").write_text("\n".join(stuck))
    road = read_gmns(folder, duration=5400, dt=15, demand=False)
    every = read_detectors(folder, road, start_time="07:00")
    (out / "checkpoint.triangle.pt").unlink()
    calibrate_fd(road, every, checkpoint=out / "checkpoint.pt", **SHORT)
    assert main(command) == 0 and "m4" in {row["detector_id"] for row in table("errors.csv")}
    assert main([*command, "--restart"]) == 0
    assert "m4" not in {row["detector_id"] for row in table("errors.csv")}


def test_the_layout_of_i210_is_found(data):
    folder = data / "i210-corridor"
    scenario = read_gmns(folder, duration=3600, dt=5, demand=False)
    detectors = read_detectors(folder, scenario, start_time="09:00")
    corridor = Corridor(scenario, detectors, exclude=[717686, 717678, 772902])
    assert corridor.detectors == ["717688", "772918", "717685", "717682", "717676", "772888"]
    assert len(corridor.ramps) == 9 and len(corridor.scenario.links) == 24
    ratio = corridor.balance()[:, -1].sum() / corridor.measured().flow[:, -1].sum()
    assert ratio.item() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_corridor_example_beats_both_baselines():
    errors = runpy.run_path(EXAMPLES / "corridor.py")["main"](["--quick"])
    for method in ("triangle", "neural"):
        assert errors[method].speed < 0.75 * errors["textbook"].speed
        assert errors[method].speed < errors["interpolation"].speed


@pytest.mark.slow
def test_the_diagram_example_recovers_the_truth_to_three_percent():
    start, end = runpy.run_path(EXAMPLES / "learn_diagram.py")["main"](["--quick"])
    assert min(start.values()) > 0.1 and max(end.values()) < 0.03


def test_a_concave_diagram_fits_measured_points_better_than_a_triangle(data):
    run = runpy.run_path(EXAMPLES / "learn_diagram.py")["main"]
    scores = run([str(data / "fd-scatter"), "--quick"])
    assert scores["concave"] < scores["triangle"] < 200
