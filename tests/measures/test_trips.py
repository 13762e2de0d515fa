"""Virtual vehicles on a given path."""

import pytest
import torch
from torch.utils._pytree import tree_map

from measured import check_gradients, close, concave, corridor, double, stack

PATH = ["up", "down"]
INF = torch.inf


@pytest.fixture(scope="module")
def queue():
    """The vehicle that sets off at t has 0.4 t ahead, so it leaves `up` at 50 + 2 t."""
    return corridor().run(outflow_capacity=[[0.2], [9]])


@pytest.mark.parametrize("demand", [0, 0.4])
def test_free_flow_time_is_exact_between_steps(demand):
    out = corridor().run(demand=demand, free_flow_speed=[1000 / 6.9, 17.3])
    depart = torch.linspace(0, 1500, 3001)
    close(out.path_travel_time(PATH, depart), 6.9 + 1000 / 17.3)
    close(out.od_travel_time("o", "d", depart), 6.9 + 1000 / 17.3)


def test_a_queue_and_the_wait_at_the_origin(queue):
    assert queue.path_travel_time(PATH, 101.5).shape == ()
    close(queue.path_travel_time(PATH, [101.5, 900]), [201.5, 850])
    close(queue.path_travel_time(PATH, [101.5, 900], origin_wait=True), [201.5, 1000])
    close(queue.od_travel_time("o", ["d", "m"], 900), [1000, 950])
    close(queue.od_travel_time(1, 2, 900), 50)
    close(queue.expected_travel_time("o", "d", [101.5, 900]), [201.5, 1000])


def test_many_paths_in_one_call(queue):
    times = queue.path_travel_time([PATH, ["down"], [0]], [[100], [200]])
    close(times, [[200, 50, 150], [300, 50, 250]])
    assert queue.od_travel_time([], [], []).shape == (0,)


@pytest.mark.parametrize(
    ("name", "row", "expected"),
    [
        ("outflow_capacity", 0, [100, 250, 150, 100]),
        ("inflow_capacity", 1, [100, 250, 150, 100]),
        ("node_capacity", 1, [100, 250, 150, 100]),
        ("outflow_capacity", 1, [100, 200, 100, 100]),
        ("node_capacity", 2, [100, 200, 100, 100]),
        ("inflow_capacity", 0, [100, 300, 200, 100]),
        ("node_capacity", 0, [100, 300, 200, 100]),
    ],
)
def test_a_lone_vehicle_waits_at_a_closure(name, row, expected):
    out = corridor().run(demand=0, **corridor().closed(name, row, 200, 400))
    close(out.od_travel_time("o", "d", [50, 200, 300, 400]), expected)


def test_a_lone_vehicle_needs_exit_and_entrance_open_at_once():
    shut = corridor().closed("inflow_capacity", 1, 200, 300)
    shut |= corridor().closed("outflow_capacity", 0, 100, 400)
    shut["outflow_capacity"][0, 2] = 9
    close(corridor().run(demand=0, **shut).path_travel_time(PATH, 100), 350)


def test_a_lone_vehicle_waits_for_room_in_a_full_link():
    # 200 vehicles fill `down`. It opens at 1200 s, and the gap takes 200 s to reach its entrance.
    out = corridor().run(demand=0.2, **corridor().closed("outflow_capacity", 1, 0, 1200))
    close(out.trajectory(PATH, 1100, points=1).time, [1100, 1400, 1450])


def test_rounding_residue_holds_nobody_up():
    out = tree_map(torch.Tensor.float, corridor().run(outflow_capacity=[[0.3], [9]]).detach())
    out.cum_out = torch.minimum(out.cum_out, out.cum_out[:, -1:] - 1e-4)
    out.origin_queue = out.origin_queue + 1e-4
    close(out.od_travel_time("o", "d", [1010, 1500]), [100 + 400 / 0.3 - 1010, 100], 5e-3)


@pytest.mark.parametrize("method", ["od_travel_time", "expected_travel_time"])
def test_an_unfinished_trip_is_inf_and_spoils_no_gradient(method):
    demand = double([[0.4]]).requires_grad_()
    out = corridor().run(demand=demand, outflow_capacity=[[0.1], [9]])
    times = getattr(out, method)("o", "d", [100, 900, 2000])
    close(times, [400, INF, INF])
    masked = torch.where(times.isfinite(), times**2, 0).sum()
    for loss in (masked, (times**2).sum()):
        close(torch.autograd.grad(loss, demand, retain_graph=True)[0], 2 * 400 * 1000)


def test_an_unfinished_trip_can_be_estimated():
    demand = double([[0.4]]).requires_grad_()
    out = corridor().run(demand=demand, outflow_capacity=[[0.1], [9]])
    # 360 are ahead, of whom 195 have left `up` by the end. The rest would leave at 0.8 veh/s.
    time = out.od_travel_time("o", "d", 900, unfinished="estimate")
    close(time, 2000 + 165 / 0.8 + 50 - 900)
    close(torch.autograd.grad(time, demand)[0], 900 / 0.8)


def test_a_lone_vehicle_behind_a_lasting_closure_is_unfinished():
    out = corridor().run(demand=0, **corridor().closed("outflow_capacity", 1, 500, 2000))
    close(out.path_travel_time(PATH, [0, 600]), [100, INF])
    close(corridor().run(demand=0).path_travel_time(PATH, [1900, 1900.5]), [100, INF])


def test_trajectory_slows_at_the_tail_of_the_queue(queue):
    # Vehicle 64 drives at 20 m/s, then creeps at 1.25 m/s to leave `up` at 370 s.
    time, distance = queue.trajectory(PATH, [160, 1990], points=10)
    x = torch.arange(0, 2001, 100, dtype=torch.float64)
    close(distance, x)
    upstream = torch.maximum(160 + x / 20, 370 - (1000 - x) / 1.25)
    close(time[0], torch.where(x <= 1000, upstream, 370 + (x - 1000) / 20))
    assert time[1, 0] == 1990
    assert time[1, 10:].isinf().all()
    close(queue.trajectory("up", 900, origin_wait=True).time[[0, -1]], [1050, 1850])


def test_a_concave_diagram_slows_traffic_below_capacity():
    out = concave().run()
    close(out.path_travel_time("l", 500), 1000 * 0.07 / 0.8)
    close(out.trajectory("l", 500, points=2).time, [500, 543.75, 587.5])


TRIPS = {
    "path": lambda out: out.path_travel_time(PATH, [33, 301, 702]),
    "OD": lambda out: out.od_travel_time("o", "d", [33, 301, 702]),
    "estimate": lambda out: out.od_travel_time("o", "d", [987, 1977], unfinished="estimate"),
    "expected": lambda out: out.expected_travel_time("o", "d", [33, 301, 702]),
    "trajectory": lambda out: out.trajectory(PATH, [33, 702], points=7).time,
}


def test_gradients_match_finite_differences():
    check_gradients(
        corridor(),
        TRIPS,
        demand=0.53,
        free_flow_speed=[18.7, 21.3],
        capacity=[0.83, 0.61],
        jam_density=[0.193, 0.11],
        outflow_capacity=[[0.31], [0.237]],
    )


def test_gradient_by_the_time_of_departure(queue):
    depart = double([101.0, 902.0]).requires_grad_()
    close(torch.autograd.grad(queue.od_travel_time("o", "d", depart).sum(), depart)[0], 1)


def test_batches_match_their_members(queue):
    other = corridor().run(free_flow_speed=12, **corridor().closed("node_capacity", 1, 300, 500))
    batch = stack(stack(queue, other), stack(other, other), stack(other, queue))
    for measure in TRIPS.values():
        close(measure(batch)[2], torch.stack([measure(other), measure(queue)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: out.path_travel_time(["down", "up"], 0), "from link 'down' to link 'up'"),
        (lambda out: out.path_travel_time([], 0), "one or more links"),
        (lambda out: out.path_travel_time([PATH, []], 0), "one or more links"),
        (lambda out: out.path_travel_time([PATH, PATH], [0, 1, 2]), r"paths \(2,\), depart \(3,\)"),
        (lambda out: out.path_travel_time(PATH, -1), r"depart \(-1 s\) lies outside"),
        (lambda out: out.path_travel_time(PATH, 0, unfinished="nan"), "value of unfinished"),
        (lambda out: out.od_travel_time("d", "o", 0), "No path leads from node 'd' to node 'o'"),
        (lambda out: out.od_travel_time("o", "o", 0), "node 'o' to itself"),
        (lambda out: out.od_travel_time("x", "d", 0), "Unknown node 'x'"),
        (lambda out: out.trajectory([PATH, PATH], 0), "one path"),
        (lambda out: out.trajectory(PATH, 0, points=0), "points must be"),
        (lambda _: concave().run().expected_travel_time("o", "d", 0), "FixedTurns"),
    ],
)
def test_bad_input_is_named(queue, call, message):
    with pytest.raises(ValueError, match=message):
        call(queue)
