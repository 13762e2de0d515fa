"""Runs that start from given traffic, against exact solutions of the kinematic wave model."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build
from reference.godunov import godunov
from torch_case import close, differences, gradient, make_layer

# Two links of 1000 m in a row: 20 m/s, 0.8 veh/s and 0.2 veh/m, so waves go back at 5 m/s.
ROAD = ut.TrafficLayer(
    build(600, [("up", "o", "m"), ("down", "m", "d")], [("o", "d", 0, 600, 0)]), ut.FreeFlowRoutes()
).double()
FORK = make_layer()
TIMES = torch.arange(0, 605, 5.0).double()


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def run(state, demand=0.0, exit_capacity=torch.inf, **inputs):
    limit = numbers([torch.inf], [exit_capacity])
    return ROAD(state=state, demand=numbers([demand]), outflow_capacity=limit, **inputs)


def same(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def density_at(out, link, t, x):
    counts = out.cumulative_count(link, t, torch.stack([numbers(*x) - 1, numbers(*x) + 1]))
    return (counts[0] - counts[1]) / 2


def test_a_platoon_in_free_flow_keeps_its_shape():
    out = run(ROAD.state_from(numbers(0.03, 0)))
    same(out.cum_in[:, 0], [30, 0])
    same(out.cum_out[0], (0.6 * TIMES).clamp(0, 30))
    same(out.arrived[0], (0.6 * (TIMES - 50)).clamp(0, 30))
    same(density_at(out, "up", 20.0, [100, 390, 410, 900]), [0, 0, 0.03, 0.03])
    same(out.link_speed(25), 20)
    same(out.total_delay(), 0)
    same(out.total_distance(), 30 * 1500, 1e-7)
    # A vehicle counts for the whole step in which it leaves.
    same(out.total_travel_time(), 30 * (75 + 2.5))
    same(out.average_travel_time(), 75 + 2.5)
    same(out.completed_trips(), 30)


def test_a_jam_discharges_at_capacity():
    out = run(ROAD.state_from(numbers(0.2, 0), origin_queue=numbers(40)))
    same(out.cum_out[0], (0.8 * TIMES).clamp(0, 240))
    # The wave that frees them takes 200 s to reach the entrance.
    same(out.origin_queue[0], (40 - 0.8 * (TIMES - 200)).clamp(0, 40))
    same(out.departed[0], 40 - out.origin_queue[0])
    same(density_at(out, "up", 100.0, [100, 490, 510, 900]), [0.2, 0.2, 0.04, 0.04])
    same(out.link_flow([0, 200], "up"), 0.4, 1e-3)
    same(out.od_travel_time("o", "d", 0.0), 240 / 0.8 + 50, 1e-6)
    same(out.average_travel_time(), 240 / 0.8 / 2 + 50 + 2.5)


def test_a_shock_moves_at_the_rankine_hugoniot_speed():
    # 0.6 veh/s at 0.03 veh/m meet 0.3 veh/s at 0.14 veh/m.
    out = run(ROAD.state_from(numbers(0.03, 0.14)), demand=0.6, exit_capacity=0.3)
    speed = (0.3 - 0.6) / (0.14 - 0.03)
    for t in (50.0, 200.0, 350.0):
        x = 1000 + speed * t
        same(density_at(out, "up", t, [x - 2, x + 2]), [0.03, 0.14])
    same(out.cum_in[0] - 30, torch.minimum(0.6 * TIMES, 0.3 * TIMES + 110))
    same(out.link_speed(60, "down"), 0.3 / 0.14)
    same(out.link_density(60, "down"), 0.14)


@pytest.mark.parametrize("given", [("density", "flow"), ("density", "speed"), ("flow", "speed")])
def test_a_flow_or_a_speed_places_the_queue(given):
    # At 0.3 veh/s, 600 m at 0.015 veh/m and 400 m at 0.14 veh/m make a mean of 0.065 veh/m.
    values = {"density": numbers(0.015, 0.065), "flow": numbers(0.3, 0.3)}
    values["speed"] = values["flow"] / values["density"]
    out = run(ROAD.state_from(**{name: values[name] for name in given}), 0.3, 0.3)
    for t in (0.0, 35.0, 600.0):
        same(density_at(out, "down", t, [100, 598, 602, 990]), [0.015, 0.015, 0.14, 0.14])
    same(out.link_speed(30), values["speed"][:, None], 1e-7)
    same(out.path_travel_time(["down"], 0.0), 65 / 0.3, 1e-6)


def test_a_flow_above_the_diagram_s_places_no_queue():
    density = numbers(0.03, 0.14)
    even, fast = ROAD.state_from(density), ROAD.state_from(density, flow=numbers(5, 0.31))
    same(run(fast, 0.6).cum_in, run(even, 0.6).cum_in)


@pytest.mark.parametrize("speed", [7.0, 31.0])
@pytest.mark.slow
def test_the_vehicles_are_spread_under_the_run_s_own_diagram(speed):
    out = run(ROAD.state_from(numbers(0, 0.01)), free_flow_speed=numbers(speed, speed))
    same(out.arrived[0], (0.01 * speed * TIMES).clamp(max=10), 0.01 * speed * 5 / 4)
    same(out.arrived[0, :6], 0.01 * speed * TIMES[:6])


@pytest.mark.slow
@pytest.mark.parametrize("density", [(0.01, 0.05), (0.17, 0.005), (0.03, 0.12), (0.2, 0.025)])
def test_concave_diagrams_against_godunov_s_scheme(density):
    k, q = (numbers(x, x) for x in ([0.015, 0.035, 0.06, 0.13, 0.2], [0.3, 0.6, 0.75, 0.5, 0]))
    out = run(ROAD.state_from(numbers(*density)), 0.4, 0.65, diagram=ut.Diagram(k, q, 2))
    limits = (lambda _: 0.4), (lambda _: 0.65)
    ours = torch.cat([out.cum_in - out.cum_in[:, :1], out.cum_out[1:]]).numpy()
    coarse, fine = (
        abs(godunov([1000] * 2, k.numpy(), q.numpy(), *limits, TIMES.numpy(), cell, density) - ours)
        for cell in (4, 1)
    )
    # The scheme smears each front by the root of its cell, so it must close in on us at that rate.
    assert fine.max() < max(0.6 * coarse.max(), 0.05)


def test_vehicles_follow_the_demand_s_free_flow_routes_unless_told():
    trips = FORK.default("demand") @ numbers(93, 94)
    trunk = (trips / trips.sum()).tolist()
    # Nobody takes the slow link in free flow, but it leads to both destinations.
    same(FORK.usual_mix(), [trunk, trunk, [1, 0], [0, 1]])

    density, nobody = numbers(0.05, 0.02, 0.01, 0.03), torch.zeros(2, 2)
    vehicles = density * FORK._plan.length
    out = FORK(state=FORK.state_from(density, origin_queue=numbers(9)), demand=nobody)
    same(out.arrived[:, -1], vehicles @ FORK.usual_mix() + 9 * numbers(*trunk))
    weights = numbers([1, 3], [0, 2], [1, 0], [0, 1]), numbers([1, 0])
    state = FORK.state_from(density, origin_queue=numbers(9), destinations=weights)
    shares = weights[0] / weights[0].sum(1, keepdim=True)
    same(FORK(state=state, demand=nobody).arrived[:, -1], vehicles @ shares + numbers(9, 0))


def test_those_who_start_are_ahead_of_those_who_come():
    links = [("trunk", "o", "m"), ("a", "m", "A"), ("b", "m", "B")]
    layer = ut.TrafficLayer(build(600, links, [("o", "A", 0, 600, 0), ("o", "B", 0, 600, 0.5)]))
    to_a = torch.tensor([[1.0, 0], [1, 0], [0, 1]]), torch.tensor([[1.0, 0]])
    state = layer.state_from(numbers(0.03, 0, 0), origin_queue=numbers(40), destinations=to_a)
    out = layer(state=state)
    same(out.cum_in[1], (0.6 * TIMES).maximum(0.8 * TIMES - 10).clamp(max=70))
    same(out.cum_in[2], (0.8 * (TIMES - 100)).minimum(0.5 * (TIMES - 50)).clamp(min=0))


def unpack(x):
    state = FORK.state_from(
        x[..., :4],
        flow=x[..., 4:8],
        origin_queue=x[..., 8:9],
        destinations=FORK.usual_mix() * torch.stack([x[..., 9:13], 1 - x[..., 9:13]], -1),
    )
    return {"state": state, "capacity": x[..., 13:]}


POINT = torch.cat(
    [
        numbers(0.09, 0.013, 0.11, 0.007, 0.11, 0.9, 0.07, 0.05, 7.3, 0.3, 0.6, 0.5, 0.5),
        FORK.default("capacity"),
    ]
)


def loss(x):
    out = FORK(**unpack(x))
    early = out.link_speed([0, 35, 80]).sum((-1, -2)) + out.arrived[..., 0, 9]
    return out.total_travel_time() / 100 + early


@pytest.mark.slow
def test_gradients_match_finite_differences():
    found = gradient(loss, POINT)
    close(found, differences(loss, POINT, 1e-7), 1e-6)
    assert (found[[0, 1, 2, 3, 4, 6, 7, 8, 9, 10]].abs() > 1e-3).all()


@pytest.mark.slow
def test_gradients_under_smooth_duo_with_a_limit():
    layer = make_layer(ut.SmoothDUO())

    def total(x):
        limit = torch.stack([x[4], *numbers(torch.inf, torch.inf, 0.3)])[:, None]
        out = layer(state=layer.state_from(x[:4]), outflow_capacity=limit, capacity=x[5:])
        return out.total_travel_time() + out.link_costs().sum()

    x = torch.cat([POINT[:4], numbers(0.21), POINT[13:]])
    close(gradient(total, x), differences(total, x, 1e-7), 1e-6)


@pytest.mark.slow
def test_on_empty_links_the_gradient_is_that_of_a_first_vehicle():
    density = numbers(0, 0).requires_grad_()
    run(ROAD.state_from(density)).total_travel_time().backward()
    same(density.grad, [1000 * 77.5, 1000 * 27.5], 1e-6)


@pytest.mark.slow
def test_batches_vmap_and_forward_mode():
    points = POINT * numbers([1], [0.9], [1.05])
    each = torch.stack([loss(x) for x in points])
    close(loss(points), each)
    close(torch.func.vmap(loss)(points), each)
    slope = torch.func.jvp(loss, (POINT,), (POINT,))[1]
    close(slope, gradient(loss, POINT) @ POINT, 1e-9)
    states = torch.func.vmap(ROAD.state_from)(numbers([0.03, 0], [0.2, 0]))
    same(run(states).cum_in[:, 0, 0], [30, 200])
    assert FORK(state=FORK.state_from(torch.zeros(0, 4))).cum_in.shape == (0, 4, 31)


@pytest.mark.slow
def test_torch_compile_has_no_graph_break():
    def total(density):
        return FORK(state=FORK.state_from(density), until=200).total_travel_time()

    compiled = torch.compile(total, fullgraph=True, backend="aot_eager")
    close(gradient(compiled, POINT[:4]), gradient(total, POINT[:4]))
    with pytest.raises(ValueError, match="state holds a NaN"):
        compiled(POINT[:4] * torch.nan)


@pytest.mark.slow
def test_diagrams_that_outreach_the_history_are_refused():
    slow = numbers(2, 2) / 2, numbers(0.1, 0.1)
    state = run(ROAD.state_from(numbers(0.01, 0)), until=50).state
    with pytest.raises(ValueError, match=r"A wave takes 1000 s .* Pass state\.as_start"):
        run(state, free_flow_speed=slow[0], capacity=slow[1])
    out = run(state.as_start(), free_flow_speed=slow[0], capacity=slow[1])
    same(out.unfinished() + out.completed_trips(), 10)


@pytest.mark.slow
def test_smooth_duo_sees_a_measured_queue_at_once():
    layer = make_layer(ut.SmoothDUO())
    out = layer(state=layer.state_from(numbers(0.12, 0, 0, 0)))
    flow = 0.71 * (0.13 - 0.12) / (0.13 - 0.71 / 20)
    same(out.link_costs("fast")[0], 313 / 20 + (0.12 - flow / 20) * 313 / 0.71)
    shares = out.route_shares("A")[layer.turns.index(("o", None, "slow")), 0]
    same(out.cum_in[1, 1], shares * 7.2, 1e-7)


def test_a_ring_that_starts_full_is_a_gridlock():
    links = [(f"{a}{b}", a, b) for a, b in ("ab", "bc", "ca")]
    layer = ut.TrafficLayer(build(100, links, [(a, b, 0, 100, 0.1) for a, b in ("ac", "ba", "cb")]))
    out = layer(state=layer.state_from(torch.full((3,), 0.2)))
    assert out.gridlock() == (["ab", "bc", "ca"], 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"density": [0.1, 0.21, 0, 0]}, "density for link 'slow' is 0.21, which is above .* jam"),
        ({"density": [[0] * 4, [0.14, 0, 0, 0]]}, "link 'fast', batch entry 1 is 0.14, which is"),
        ({"flow": [0.5] * 4, "speed": [1.0] * 4}, "density for link 'fast' is 0.5, which is above"),
        ({"density": [0, 0, -0.1, 0]}, "density for link 'a' is -0.1, but must not be negative"),
        ({"density": [0, 0, 0, np.nan]}, "density for link 'b' is nan, but must be a finite"),
        ({"density": [0.1] * 3}, r"density must have shape \(4,\)"),
        ({"origin_queue": [-1]}, "origin_queue for origin 'o' is -1"),
        ({"speed": [1] * 4}, "any two of density, flow and speed"),
        ({"flow": [1] * 4}, "any two of density, flow and speed"),
        (dict.fromkeys(["density", "flow", "speed"], (0,) * 4), "any two of"),
        ({"flow": [0] * 4, "speed": [9, 0, 9, 9]}, "speed for link 'slow' is 0, so flow over"),
        ({"density": [0.1] * 4, "destinations": np.ones((4, 2))}, "'a', destination 'B' is 1, but"),
        ({"density": [0.1] * 4, "destinations": np.zeros((4, 2))}, "all its weights .* are 0"),
        ({"density": np.zeros((2, 4)), "origin_queue": np.zeros((3, 1))}, "do not broadcast"),
    ],
)
def test_impossible_traffic_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        FORK.state_from(**arguments)


def test_vehicles_with_nowhere_to_go_are_refused():
    s = build(100, [("road", "o", "d"), ("stub", "o", "x")], [("o", "d", 0, 100, 0.1)])
    with pytest.raises(ValueError, match=r"link 'stub' is 0\.1, but no path leads from there"):
        ut.TrafficLayer(s).state_from([0.1, 0.1])
    with pytest.raises(ValueError, match="carries no destinations"):
        ut.TrafficLayer(s, ut.FixedTurns()).state_from([0.1, 0.1], destinations=np.ones((2, 2)))
    assert ROAD.state_from([0.3, 0], jam_density=[0.3, 0.3]).time == 0
