"""`estimate_od` in congestion, with poor priors and bounds, and with all kinds of observations."""

import csv
import dataclasses
import warnings

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build, fork
from unsim_torch import Observations, Site, synthetic
from unsim_torch.cli import main
from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.io import ProbeTrips, read_bounds, write_gmns
from unsim_torch.losses import relative_rmse

QUIET = {"progress": False}
SITES = {
    "in": Site(entering=["a"]),
    "out": Site(leaving=["b"]),
    "turn": Site(turns=[("trunk", "b")]),
    "screenline": Site(entering=["a", "b"]),
    "from": Site(origins=["o"]),
    "to": Site(destinations=["A"]),
}


@pytest.fixture(scope="module")
def layer():
    return ut.TrafficLayer(fork(), ut.FreeFlowRoutes(), record_turns=True)


def at(end=2000, weights=None, **counts):
    rows = list(counts), [0] * len(counts), [end] * len(counts), list(counts.values())
    return Observations(*rows, weights=weights, sites=[SITES[name] for name in counts])


def volumes(estimate):
    return (500 * estimate.demand[[0, 1], [0, 1]]).tolist()


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_congested_city():
    city = synthetic.city(7, duration=5400, load=1.1, seed=3)
    counts = synthetic.simulate_counts(ut.TrafficLayer(city.scenario), noise=False, interval=900)
    fitted, others = (counts.select(links=links) for links in city.detectors(0.5, seed=3))
    estimate = ut.estimate_od(city.survey(seed=3), fitted, validation=others, steps=40, **QUIET)
    assert estimate.prior_validation_error > 0.7
    assert estimate.error < 0.4
    assert estimate.validation_error < 0.42


def freeway(trips):
    """Eight junctions, each with a ramp on and off. `trips(entry, exit)` use the hour."""
    wide = {"capacity": 2.4, "jam_density": 0.6, "free_flow_speed": 30}
    links = [(f"m{i}", f"j{i}", f"j{i + 1}", wide) for i in range(7)]
    links += [(f"on{i}", f"o{i}", f"j{i}", wide if i == 0 else {}) for i in range(7)]
    links += [(f"off{i}", f"j{i}", f"d{i}", wide if i == 7 else {}) for i in range(1, 8)]
    pairs = [(a, b) for a in range(7) for b in range(a + 1, 8)]
    demands = [(f"o{a}", f"d{b}", 0, 3600, trips(a, b) / 3600) for a, b in pairs]
    return build(4200, links, demands, dt=30)


@pytest.mark.slow
def test_a_flat_prior_gives_way_to_very_uneven_demand():
    large = {(0, 7): 5000, (0, 2): 1500, (3, 7): 1200, (5, 6): 900}
    truth = freeway(lambda *pair: large.get(pair, 2))
    counts = synthetic.simulate_counts(ut.TrafficLayer(truth), noise=False, interval=4200)
    counts = counts.select(links=[link for link in truth.links if link not in ("on0", "off7")])
    estimate = ut.estimate_od(freeway(lambda *_: 500), counts, steps=60, **QUIET)
    assert estimate.error < 0.005
    assert relative_rmse(estimate.demand, truth.demand_matrix()) < 1
    assert relative_rmse(estimate.prior, truth.demand_matrix()) > 3


def test_a_prior_that_is_plainly_wrong_is_loosened_and_a_good_one_is_not():
    truth = freeway(lambda a, b: 40 * (1 + (a * b) % 5) if a else 500)
    road = ut.TrafficLayer(truth, ut.FreeFlowRoutes())
    counts = synthetic.simulate_counts(road, interval=4200)
    wrong = freeway(lambda a, b: 300 + 50 * b if a else 10).demand_matrix()
    good, bad = (ut.estimate_od(road, counts, prior=x, steps=0, **QUIET) for x in (None, wrong))
    assert good.looseness == 1
    assert bad.looseness > 1
    assert bad.error < 0.03


def test_every_site_counts_what_the_demand_implies(layer):
    """By 700 s, trips to A left until 500 s, and those to B since then. A link takes 50 s."""
    rows = at(700, **dict.fromkeys(SITES, 0))
    expected = [200, 40, 60, 260, 280, 200]
    assert layer().counts_at(rows).tolist() == pytest.approx(expected, abs=1e-3)
    linear = LightTraffic(layer, rows).counts(layer.default("demand").double())
    assert linear.tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "counts", [{"turn": 260, "to": 120}, {"screenline": 380, "out": 260}, {"from": 380, "in": 120}]
)
def test_mixed_sites_fix_the_demand(layer, counts):
    estimate = ut.estimate_od(layer, at(**counts), steps=10, **QUIET)
    assert volumes(estimate) == pytest.approx([120, 260], rel=0.005)


def test_weights_settle_counts_that_disagree(layer):
    counts = at(weights=[3, 1, 1, 0], **{"in": 100, "to": 120, "out": 200, "from": 9999})
    with warnings.catch_warnings(action="ignore"):
        estimate = ut.estimate_od(layer, counts, steps=10, **QUIET)
    assert volumes(estimate) == pytest.approx([105, 200], rel=0.005)
    assert estimate.error == pytest.approx(np.sqrt(250 / 3) / 140, rel=0.02)
    loss = ut.losses.count_loss(estimate.result, counts)
    assert float(loss) == pytest.approx((3 * 25 + 225) / 5 / 124**2, rel=0.02)


def test_bounds_hold_and_are_named_when_they_spoil_the_fit(layer):
    counts = at(**{"in": 20, "out": 300})
    with pytest.warns(ut.TrafficWarning, match=r"\('o', 'B'\) are at their upper bound"):
        estimate = ut.estimate_od(layer, counts, bounds=(50, 200), steps=10, **QUIET)
    low, high = volumes(estimate)
    assert 50 <= low < 51
    assert 199 < high <= 200
    assert (estimate.demand > 0).sum() == 2


@pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")
@pytest.mark.parametrize(
    ("bounds", "expected"), [(([70, 0], [70, np.inf]), [70, 310]), ((None, [0, 500]), [0, 380])]
)
def test_a_pair_can_be_pinned(layer, bounds, expected):
    estimate = ut.estimate_od(layer, at(screenline=380), bounds=bounds, steps=10, **QUIET)
    assert volumes(estimate) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [(5, "fewest, most"), ((9, 3), "'o' -> 'A', 0-500 s, are 9 to 3"), ((0, [1, 2, 3]), "shape")],
)
def test_impossible_bounds_are_refused(layer, bounds, message):
    with pytest.raises(ValueError, match=message):
        ut.estimate_od(layer, at(out=1), bounds=bounds, **QUIET)


def test_bounds_from_a_table(tmp_path):
    file = tmp_path / "bounds.csv"
    file.write_text("o_zone_id,d_zone_id,lower,upper\no,B,5,\n")
    assert np.array(read_bounds(file, fork())).tolist() == [[0, 5], [np.inf, np.inf]]
    file.write_text("o_zone_id,d_zone_id,lower,upper\no,B,5,9\nA,B,1,2\n")
    with pytest.raises(ValueError, match=r"bounds.csv.* 3.*no OD pair \('A', 'B'\)"):
        read_bounds(file, fork())


def test_a_count_that_no_trip_can_reach_is_named_and_left_out():
    scenario = fork()
    scenario.add_node("E")
    scenario.add_link("elm", "m", "E", 1000)
    counts = Observations(["a", "b", "elm"], [0] * 3, [2000] * 3, [120, 260, 400])
    with pytest.warns(ut.TrafficWarning, match="No OD pair can reach 'elm'") as caught:
        estimate = ut.estimate_od(ut.TrafficLayer(scenario), counts, steps=0, **QUIET)
    assert len(caught) == 1
    assert volumes(estimate) == pytest.approx([120, 260], rel=0.005)


def test_a_fit_that_cannot_gain_says_so_and_a_good_one_is_quiet(layer):
    with pytest.warns(ut.TrafficWarning, match="has stalled.*'(in|to)'.*contradict"):
        ut.estimate_od(layer, at(**{"in": 50, "to": 350, "out": 200}), steps=5, **QUIET)
    with warnings.catch_warnings(action="error"):
        ut.estimate_od(layer, at(**{"in": 50, "out": 200}), steps=5, **QUIET)


def lane_drop(capacity, flow):
    links = [("up", "o", "m", {"length": 3000}), ("down", "m", "d", {"capacity": capacity})]
    return build(2400, links, [("o", "d", 0, 1200, flow)], dt=10)


@pytest.fixture(scope="module")
def queue():
    """0.6 veh/s meet 0.5 veh/s. The counts, which end with the demand, are all at capacity."""
    run = ut.TrafficLayer(lane_drop(0.5, 0.6), ut.FreeFlowRoutes())()
    start = np.arange(300.0, 1200, 300)
    counts = Observations(["down"] * 3, start, start + 300, [150] * 3)
    speeds = run.speeds_between(["up"] * 3, start, start + 300)
    times = run.od_travel_time("o", "d", start)
    return {
        "counts": counts,
        "speeds": Observations(["up"] * 3, start, start + 300, speeds, kind="speed"),
        "probes": ProbeTrips(["o"] * 3, ["d"] * 3, start, times),
    }


@pytest.mark.parametrize("kind", ["speeds", "probes"])
def test_speeds_or_probes_tell_how_many_wait_behind_a_full_link(queue, kind):
    road = ut.TrafficLayer(lane_drop(0.5, 0.3), ut.FreeFlowRoutes())
    alone = ut.estimate_od(road, queue["counts"], steps=60, **QUIET)
    estimate = ut.estimate_od(road, queue["counts"], **{kind: queue[kind]}, steps=60, **QUIET)
    assert float(alone.demand) < 0.57
    assert float(estimate.demand) == pytest.approx(0.6, rel=0.01)
    assert getattr(estimate, f"{kind[:-1]}_error") < 0.02


@pytest.mark.slow
def test_speeds_reveal_a_bottleneck_that_the_network_lacks(queue):
    road = ut.TrafficLayer(lane_drop(0.8, 0.3), ut.FreeFlowRoutes())
    options = {"speeds": queue["speeds"], "learn_capacity": True}
    estimate = ut.estimate_od(road, queue["counts"], **options, **QUIET)
    assert float(estimate.roads["outflow_capacity"][0]) == pytest.approx(0.5, rel=0.01)
    assert float(estimate.demand) == pytest.approx(0.6, rel=0.02)
    again = estimate.layer(demand=estimate.demand, **estimate.roads)
    assert torch.equal(again.cum_out, estimate.result.cum_out)


def test_speeds_above_the_free_flow_speed_are_pointed_out(queue):
    fast = dataclasses.replace(queue["speeds"], values=[30] * 3)
    road = ut.TrafficLayer(lane_drop(0.8, 0.3), ut.FreeFlowRoutes())
    with pytest.warns(ut.TrafficWarning, match="'up' are well above their free-flow speed"):
        estimate = ut.estimate_od(road, queue["counts"], speeds=fast, steps=0, **QUIET)
    assert estimate.speed_error == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.slow
def test_the_command_goes_on_with_more_steps_and_starts_afresh_for_other_data(tmp_path, capsys):
    folder, out = tmp_path / "net", tmp_path / "out"
    write_gmns(folder, fork())
    (folder / "ends.csv").write_text("link_id,start,end,count\na,0,2000,120\n")
    (folder / "turning.csv").write_text("inlink,outlink,start,end,count\ntrunk,b,0,2000,260\n")
    arguments = ["estimate-od", str(folder), "--counts", "ends.csv", "--counts", "turning.csv"]
    arguments += ["--duration", "2000", "--dt", "5", "--routing", "free-flow", "--out", str(out)]

    def run(*more):
        assert main([*arguments, *more]) == 0
        state = torch.load(out / "demand_checkpoint.pt", weights_only=True)["state"]
        return state["history"], [float(row["volume"]) for row in table(out / "demand.csv")]

    first, found = run("--steps", "4")
    assert found == pytest.approx([120, 260], rel=0.005)
    longer, _ = run("--steps", "8")
    assert longer["seconds"][:4] == first["seconds"]
    assert longer["loss"] == run("--steps", "8", "--restart")[0]["loss"]
    assert "afresh" not in capsys.readouterr().err
    assert run("--steps", "8", "--bounds", ",250")[1] == pytest.approx([120, 250], rel=0.01)
    assert "afresh" in capsys.readouterr().err
