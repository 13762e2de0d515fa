"""Link, detector and network measures against kinematic wave theory."""

import numpy as np
import pytest
import torch

import problems
import unsim_torch as ut
from measured import check_gradients, close, concave, corridor, double, stack


@pytest.fixture(scope="module")
def free():
    return corridor().run()


@pytest.fixture(scope="module")
def queue():
    """`up` lets out 0.2 veh/s. The queue holds 0.16 veh/m, and grows back at 10/7 m/s from 50 s."""
    return corridor().run(outflow_capacity=[[0.2], [9]])


def test_counts_keep_a_last_partial_interval(free):
    close(free.interval_edges(900), [0, 900, 1800, 2000])
    close(free.link_counts(900), [[360, 40, 0], [340, 60, 0]])
    close(free.link_counts(), [[400], [400]])
    close(free.times[[0, 1, -1]], [0, 5, 2000])


def test_edges_need_not_fall_on_steps(free):
    close(free.link_counts([1.5, 52.5, 1001], "down"), [1, 379.4])
    close(free.link_density([1.5, 12.5], "up"), [0.4 * 7 / 1000])
    close(free.counts_between(["up", 1], [1.5, 40], np.array([3, 61])), [0.6, 4.4])


@pytest.mark.parametrize("links", [["down", "up"], [1, 0], np.array([1, 0]), torch.tensor([1, 0])])
def test_links_by_name_or_index(queue, links):
    close(queue.link_speed(300, links), queue.link_speed(300).flip(0))


@pytest.mark.parametrize("speed", [20, 17.3, 1000 / 6.9])
def test_free_flow_speed_is_exact_while_a_link_fills_and_empties(speed):
    out = corridor().run(free_flow_speed=speed)
    close(out.link_speed(7), speed)
    close(out.link_travel_time(7), 1000 / speed)
    close(out.detector("down", [0, 333, 1000], 7).speed, speed)
    close(out.link_delay(), 0, 1e-8)
    close(out.link_distance(), 400_000)


def test_a_standing_queue_lies_on_the_diagram(queue):
    span = [800, 1000]
    close(queue.link_flow(span), 0.2)
    close(queue.link_density(span), [[0.16], [0.01]])
    close(queue.link_speed(span), [[1.25], [20]])
    close(queue.link_travel_time(span), [[800], [50]])
    close(queue.speeds_between(["down", "up"], 801, 903), [20, 1.25])
    close(torch.cat(queue.macroscopic_diagram(span)), [0.085, 0.2, 0.2 / 0.085, 170, 400])
    close(queue.macroscopic_diagram(span, ["up"]).speed, 1.25)


def test_speed_is_edies_across_a_shock(queue):
    jammed = 10 / 7 * (250 - 50)  # the queue's mean length from 100 to 400 s
    flow, vehicles = (a * jammed + b * (1000 - jammed) for a, b in [(0.2, 0.4), (0.16, 0.02)])
    close(queue.link_speed([100, 400], "up"), flow / vehicles)
    close(queue.link_flow(70), queue.link_density(70) * queue.link_speed(70))
    close((queue.link_flow(100) * 100 * 1000).sum(-1), queue.link_distance())


def test_a_standstill_has_no_speed_and_a_finite_time():
    out = corridor().run(**corridor().closed("outflow_capacity", 0, 0, 2000))
    close(out.link_speed([900, 1000], "up"), 0)
    close(out.link_travel_time([900, 1000], "up"), 2000)
    close(out.link_distance(), [200 * 500, 0])


def test_newell_on_both_sides_of_a_shock(queue):
    close(queue.cumulative_count("up", 402, [100, 900]), [0.4 * 397, 0.2 * 352 + 0.16 * 100])
    ends = queue.cumulative_count("up", queue.times, [[0], [1000]])
    close(ends, torch.stack([queue.cum_in[0], queue.cum_out[0]]))


def test_a_detector_sees_the_shock_pass(queue):
    readings = queue.detector("up", 500, [100, 300, 500, 700])
    close(readings.count, [80, 60, 40])
    close(readings.flow, [0.4, 0.3, 0.2])
    close(readings.density, [0.02, 0.09, 0.16], 1e-4)
    close(readings.speed, [20, 0.3 / 0.09, 1.25], 1e-3)


def test_rarefaction_fans():
    # Between the waves of 20 and 5 m/s, traffic is at the vertex (0.03 veh/m, 0.6 veh/s).
    close(concave().run().cumulative_count("l", 60, [600, 100]), [36 - 18, 48 - 7])
    # A jam is released at 1000 s. Between -10 and -2.5 m/s lies (0.15 veh/m, 0.6 veh/s).
    out = concave().run(**concave().closed("outflow_capacity", 0, 0, 1000))
    close(out.cumulative_count("l", 1060, [100, 700, 900]), [189, 36 + 45, 48 + 7])
    close(concave().run().link_speed([400, 800]), 0.8 / 0.07)


def test_speed_on_a_concave_diagram_is_the_integral_of_the_counts():
    out = concave().run(**concave().closed("outflow_capacity", 0, 300, 600))
    edges, x = out.interval_edges(200), torch.linspace(0, 1000, 401)
    passed = torch.trapezoid(out.cumulative_count("l", edges[:, None], x), x).diff()
    close(out.link_flow(200, "l"), passed / (200 * 1000), 2e-3)


def test_totals():
    out = corridor().run(demand=1.0, capacity=0.5, outflow_capacity=9)
    assert out.unfinished().item() == pytest.approx(50)
    close(out.completed_trips(), 950)
    close(out.total_distance(), 950 * 2000 + 25 * 1500 + 25 * 500)
    close(out.total_delay(), 500_000)
    out = corridor().run(**corridor().closed("outflow_capacity", 0, 200, 300))
    delay = 40 * 200 / 2  # 40 vehicles gather in 100 s, and take 100 s more to clear
    close(out.link_delay(), [delay, 0], 1e-8)
    close(out.average_travel_time(), 100 + delay / 400)
    close(out.link_travel_time(), [[50 + delay / 400], [50]])


def test_turning_counts(free):
    close(free.turning_counts([0, 200]), [[80], [60], [40]])
    close(free.turning_counts([0, 200], [("down", None), (0, 1), 0]), [[40], [60], [80]])
    close(free.turning_counts(None, corridor().layer.turns[:1]), 400)
    with pytest.raises(ValueError, match="Unknown turn"):
        free.turning_counts(100, [("down", "up")])
    with pytest.raises(ValueError, match="record_turns=True"):
        concave().run().turning_counts(100)


def test_an_empty_network_has_right_hand_gradients():
    demand, speed = double([[0.0]]).requires_grad_(), double([20.0, 10.0]).requires_grad_()
    shut = corridor().closed("outflow_capacity", 1, 0, 2000)

    def slopes(value):
        found = torch.autograd.grad(
            value.sum(), (demand, speed), retain_graph=True, materialize_grads=True
        )
        return torch.cat([x.flatten() for x in found])

    out = corridor().run(demand=demand, free_flow_speed=speed)
    close(out.link_speed(500), [[20], [10]])
    close(out.average_travel_time(), 0)
    close(out.macroscopic_diagram().speed, 2000 / 150)
    close(slopes(out.link_speed(500)), [0, 4, 4])
    close(slopes(out.link_travel_time()), [0, -2.5, -10])
    close(slopes(out.link_counts(300)), [2000, 0, 0])
    close(slopes(out.link_flow()), [1, 0, 0])
    close(slopes(out.link_density()), [150 / 2000, 0, 0])
    close(slopes(out.total_distance()), [2_000_000, 0, 0])
    close(slopes(out.total_delay()), 0)
    close(slopes(out.cumulative_count("up", 100, [0, 500, 1000])), [100 + 75 + 50, 0, 0])

    out = corridor().run(demand=demand, free_flow_speed=speed, **shut)
    close(slopes(out.total_distance()), [2_000_000, 0, 0])
    close(slopes(out.total_delay()), [1000 * (2000 - 500 - 150), 0, 0])
    close(slopes(out.cumulative_count("down", 1500, 1000)), 0)


MEASURES = {
    "counts": lambda out: out.link_counts(333),
    "flow": lambda out: out.link_flow(333),
    "density": lambda out: out.link_density(333),
    "speed": lambda out: out.link_speed(333),
    "travel time": lambda out: out.link_travel_time(333),
    "counts between": lambda out: out.counts_between(0, [13, 500], [777, 901]),
    "speeds between": lambda out: out.speeds_between(0, [13, 500], [777, 901]),
    "N": lambda out: out.cumulative_count(0, [[303], [707]], [111, 888]),
    "detector count": lambda out: out.detector(0, [222, 777], 333).count,
    "detector density": lambda out: out.detector(0, [222, 777], 333).density,
    "detector speed": lambda out: out.detector(0, [222, 777], 333).speed,
    "network": lambda out: torch.stack(out.macroscopic_diagram(333)[:3], -1),
    "delay": ut.Result.total_delay,
    "distance": ut.Result.total_distance,
    "completed": ut.Result.completed_trips,
    "average": ut.Result.average_travel_time,
}


def test_gradients_match_finite_differences():
    check_gradients(
        corridor(),
        MEASURES | {"turns": lambda out: out.turning_counts(333)},
        demand=0.53,
        free_flow_speed=[18.7, 21.3],
        capacity=[0.83, 0.237],
        jam_density=[0.193, 0.21],
    )


def test_gradients_on_a_concave_diagram_match_finite_differences():
    check_gradients(
        concave(),
        MEASURES,
        demand=0.73,
        density=[[0.031, 0.073, 0.152, 0.213]],
        flow=[[0.59, 0.81, 0.62, 0.0]],
        outflow_capacity=[[0.9, 0.9, 0.13, 0.67] * 2 + [0.21] * 12],
    )


def test_batches_match_their_members(free, queue):
    batch = stack(stack(free, queue, queue), stack(queue, queue, free))
    for measure in MEASURES.values():
        assert measure(batch).shape == (2, 3, *measure(free).shape)
        close(measure(batch)[1, 2], measure(free))
        close(measure(batch)[0, 1], measure(queue))


def test_short_links_and_a_long_float32_run():
    links = [("long", "o", "a", {"length": 1130}), ("short", "a", "b", {"length": 30})]
    links.append(("zero", "b", "d", {"length": 0}))
    s = problems.build(86_400, links, [("o", "d", 0, 86_000, 0.7)], dt=10)
    with pytest.warns(ut.TrafficWarning):
        out = ut.TrafficLayer(s, ut.FixedTurns())()
    assert out.link_speed(300).dtype == torch.float32
    close(out.link_speed(300), 20, 1e-3)
    close(out.link_travel_time(300), [[56.5], [10], [10]], 1e-3)
    close(out.link_density([80_000, 80_300]), 0.035, 1e-4)
    close(out.link_distance() / 60_200, [1130, 30, 0], 1e-4)
    close(out.detector("zero", 0, 300).speed, 20, 1e-3)
    close(out.od_travel_time("o", "d", torch.linspace(0, 86_300, 5000)), 76.5, 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: out.link_counts(100, ["upp"]), "Unknown link 'upp'. Did you mean 'up'"),
        (lambda out: out.link_counts(100, 2), "no link at index 2"),
        (lambda out: out.link_counts(100, torch.tensor([-1])), "no link at index -1"),
        (lambda out: out.link_counts(100, [0.5]), "name .str. or an index"),
        (lambda out: out.link_counts(100, torch.tensor([True, False])), "must hold indices"),
        (lambda out: out.link_counts(0), "positive number"),
        (lambda out: out.link_counts(float("nan")), "positive number"),
        (lambda out: out.link_counts(1e-9), "Lengthen"),
        (lambda out: out.link_counts("5min"), "must be a number"),
        (lambda out: out.link_speed([0, 100, 100]), "increasing edges"),
        (lambda out: out.link_speed([0, 2100]), r"\(2100 s\) lies outside the run"),
        (lambda out: out.counts_between("up", 100, 50), "must come after its start"),
        (lambda out: out.counts_between([0, 1], [0, 1, 2], 50), r"links \(2,\), start \(3,\)"),
        (lambda out: out.cumulative_count("up", 0, 1001), "outside link 'up'"),
        (lambda out: out.cumulative_count("up", float("nan"), 1), "outside the run"),
        (lambda out: out.detector("up", 10, zone=0), "zone"),
        (lambda out: out.macroscopic_diagram(100, []), "links is empty"),
    ],
)
def test_bad_input_is_named(free, call, message):
    with pytest.raises(ValueError, match=message):
        call(free)
