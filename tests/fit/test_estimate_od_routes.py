"""Estimates on given routes and at junctions, their cross-validation, and the other estimators."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build, fork
from unsim_torch import Observations
from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.io import ProbeTrips

QUIET = {"progress": False}


def two_roads(short=300, long=300, buses=0):
    links = [("in", "o", "a", {}), ("short", "a", "b", {}), ("out", "b", "d", {})]
    s = build(2000, [*links, ("long", "a", "b", {"length": 3000})], [], dt=10)
    for road, volume in (("short", short), ("long", long)):
        s.add_demand("o", "d", 0, 1500, volume=volume, route=["in", road, "out"])
    if buses:
        s.add_demand("o", "d", 0, 1500, volume=buses, route=["in", "short", "out"], scheduled=True)
    return s


def whole_run(**counts):
    return Observations(list(counts), [0] * len(counts), [2000] * len(counts), [*counts.values()])


def trips(estimate):
    return (1500 * estimate.route_demand[:, 0]).tolist()


def test_a_prior_that_fits_stays_and_no_step_is_taken():
    estimate = ut.estimate_od(two_roads(), whole_run(short=300), **QUIET)
    assert estimate.layer.routing == ut.GivenRoutes()
    assert trips(estimate) == pytest.approx([300, 300], rel=1e-3)
    assert (estimate.history.step, estimate.history.stopped) == ([0], "converged")


def test_routes_keep_their_shares_unless_counts_say_otherwise():
    assert trips(ut.estimate_od(two_roads(27, 3), whole_run(out=90), **QUIET)) == pytest.approx(
        [81, 9], rel=0.005
    )
    estimate = ut.estimate_od(two_roads(), whole_run(short=100, long=400), **QUIET)
    assert trips(estimate) == pytest.approx([100, 400], rel=0.01)
    assert 1500 * float(estimate.demand) == pytest.approx(500, rel=0.01)


def test_scheduled_trips_are_counted_and_never_scaled():
    s = two_roads(100, 100, buses=40)
    found = trips(ut.estimate_od(s, whole_run(out=440), **QUIET))
    expected = [40 if route.scheduled else 200 for route in s.routes]
    assert found == pytest.approx(expected, rel=0.005)


def test_layer_options_leave_the_choice_of_the_rule_to_the_fit():
    options = {"layer_options": {"spillback": 0.5}} | QUIET
    estimate = ut.estimate_od(two_roads(), whole_run(short=300), **options)
    assert estimate.layer.routing == ut.GivenRoutes()
    assert estimate.layer.default("spillback").unique().tolist() == [0.5]
    with pytest.raises(ValueError, match="layer_options is for a scenario"):
        ut.estimate_od(estimate.layer, whole_run(short=300), **options)


def test_a_finished_fit_is_read_back_from_its_checkpoint(tmp_path):
    options = {"checkpoint": tmp_path / "fit.pt"} | QUIET
    first, again = (ut.estimate_od(two_roads(), whole_run(short=99), **options) for _ in range(2))
    assert again.history == first.history
    assert torch.equal(again.route_demand, first.route_demand)


def test_cross_validation_scores_sites_that_each_fit_did_not_see():
    """Any three of these counts fix the fourth."""
    counts = whole_run(**{"in": 400, "short": 100, "long": 300, "out": 400})
    test = ut.estimate_od(two_roads(), counts, cross_validate=True, **QUIET).cross_validation
    assert test.counts.tolist() == pytest.approx([400, 100, 300, 400], rel=0.02)
    assert test.prior_error == pytest.approx(np.sqrt(3 * 200**2 / 4) / 300, rel=1e-4)
    missed = (1200 - counts.values[0]) / 3 - counts.values[0]
    assert test.constant_error == pytest.approx(np.sqrt(np.mean(missed**2)) / 300, rel=1e-5)

    wrong = whole_run(**{"in": 400, "short": 100, "long": 300, "out": 480})
    other = ut.estimate_od(two_roads(), wrong, cross_validate=True, **QUIET).cross_validation
    assert float(other.counts[3]) == pytest.approx(float(test.counts[3]), rel=1e-5)
    few = ut.estimate_od(two_roads(), whole_run(out=400), cross_validate=True, **QUIET)
    assert few.cross_validation is None


@pytest.fixture(scope="module")
def driveway():
    """A main road and a driveway, which has 10 s of green in 100, for 180 veh/h."""
    road = {"capacity": 0.5}
    links = [("main", "w", "c", road), ("drive", "s", "c", road), ("on", "c", "e", road)]
    s = build(4000, links, [], dt=5)
    s.add_signal("c", [ut.Phase(90, ["main"]), ut.Phase(10, ["drive"])], start_loss=0, end_gain=0)
    for origin, link in (("w", "main"), ("s", "drive")):
        s.add_demand(origin, "e", 0, 3600, volume=100, route=[link, "on"])
    return s


@pytest.mark.slow
def test_an_uncounted_minor_road_gets_no_more_than_it_can_carry(driveway):
    estimate = ut.estimate_od(driveway, Observations(["on"], [0], [4000], [1000]), **QUIET)
    main, drive = (3600 * estimate.route_demand[:, 0]).tolist()
    assert drive < 180
    assert main + drive == pytest.approx(1000, rel=0.01)


def test_the_linear_model_takes_over_the_wait_at_red(driveway):
    """A link takes 50 s, and the uniform delay on the driveway is 90² / 200 / (1 - 1 / 18) s."""
    layer = ut.TrafficLayer(driveway, ut.GivenRoutes(), record_turns=True)
    rows = Observations(["drive"], [0], [1800], [0], sites=[ut.Site(leaving=["drive"])])
    model, demand = LightTraffic(layer, rows, layer()), layer.default("route_demand").double()
    assert float(model.counts(demand)) == pytest.approx((1800 - 50 - 42.9) / 36, abs=0.05)
    assert float(model.loads(demand)[0, 1]) == pytest.approx(100 / 180, rel=1e-4)


@pytest.mark.slow
def test_an_ensemble_keeps_bounds_and_gathers_round_the_estimate():
    counts = whole_run(short=100, long=400)
    free = ut.fit.estimate_od_ensemble(two_roads(), counts, members=16, **QUIET)
    assert 1500 * float(free.demand) == pytest.approx(500, rel=0.04)
    assert 1500 * float(free.members.std()) == pytest.approx(500**0.5, rel=0.4)
    held = ut.fit.estimate_od_ensemble(two_roads(), counts, members=16, bounds=(0, 450), **QUIET)
    assert 440 < 1500 * held.members.min() <= 1500 * held.members.max() <= 450.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")
def test_probe_times_tell_the_ensemble_and_the_encoder_how_many_wait():
    """0.6 veh/s meet 0.5 veh/s, so the counts are at capacity for any demand above that."""

    def road(flow):
        links = [("up", "o", "m", {"length": 3000}), ("down", "m", "d", {"capacity": 0.5})]
        scenario = build(2400, links, [("o", "d", 0, 1200, flow)], dt=10)
        return ut.TrafficLayer(scenario, ut.FreeFlowRoutes())

    start, days = np.arange(300.0, 1200, 300), ["1", "2", "3"]
    counts = Observations(["down"] * 3, start, start + 300, [[150] * 3] * 3, days=days)
    times = road(0.6)().od_travel_time("o", "d", start).tolist()
    probes = ProbeTrips(["o"] * 9, ["d"] * 9, [*start] * 3, times * 3, day=sorted(days * 3))
    ensemble = ut.fit.estimate_od_ensemble(road(0.52), counts, probes=probes, members=8, **QUIET)
    assert float(ensemble.demand) == pytest.approx(0.6, rel=0.02)
    encoder = ut.fit.fit_encoder(road(0.52), counts, probes=probes, **QUIET).encoder
    assert encoder(counts).flatten().tolist() == pytest.approx([0.6] * 3, rel=0.02)


def test_an_encoder_keeps_its_bounds():
    layer = ut.TrafficLayer(fork(), ut.FreeFlowRoutes())
    encoder = ut.nn.CountEncoder(layer, whole_run(a=100), bounds=(10, 50))
    found = 500 * encoder.decode(torch.tensor([[-20.0], [20.0]]).expand(2, encoder._factors.size))
    assert found[:, [0, 1], [0, 1]].flatten().tolist() == pytest.approx([10, 10, 50, 50], rel=1e-3)
