"""`TrafficLayer.step`: chained steps equal one call, at a cost that follows each step alone."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
import torch

import unsim_torch as ut
from backends import LOGIT, SMOOTH
from problems import build
from reference.networks import CONTROLLED, DT, DURATION, TOWN, draw, short_links_expected
from torch_case import close, differences, gradient, make_layer, point, points, unpack
from unsim_torch._bridge import programs

STEPS = DURATION // DT
BY_PERIOD = ("outflow_capacity", "inflow_capacity", "node_capacity", "toll", "turning_fraction")
LAYER = make_layer()


def chain(layer, lengths, state=None, inputs=lambda first, stop: {}):
    """The results of steps of `lengths`, which like `first` and `stop` count time steps."""
    results, edges = [], np.cumsum([0, *lengths]).tolist()
    for first, stop in pairwise(edges):
        results.append(layer.step(state, (stop - first) * layer.scenario.dt, **inputs(first, stop)))
        state = results[-1].state
    return results


def by_step(results):
    """What happens in each time step, which no count from another beginning would change."""
    parts = [
        [x.diff() for x in (out.cum_in, out.cum_out, out.departed, out.arrived)]
        + [(out.cum_in - out.cum_out)[..., 1:], out.origin_queue[..., 1:]]
        + ([] if out._cum_turn is None else [out._cum_turn.diff()])
        for out in results
    ]
    return torch.cat([torch.cat(rows, -2) for rows in parts], -1)


def weighted(values):
    weights = np.random.default_rng(0).normal(size=values.shape[-2:])
    return (values * torch.from_numpy(weights)).sum((-2, -1))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@short_links_expected
@pytest.mark.parametrize(
    ("routing", "composition", "family", "backend"),
    [
        slow(SMOOTH, "fifo", CONTROLLED, "auto"),
        slow(LOGIT, "fifo", TOWN, "auto"),
        slow(LOGIT, "mixed", TOWN, "auto"),
        slow(ut.DUO(35), "cumulative", TOWN, "auto"),
        slow(ut.FreeFlowRoutes(), "fifo", TOWN, "auto"),
        slow(ut.FixedTurns(), "fifo", CONTROLLED, "auto"),
        slow(ut.GivenRoutes(), "fifo", CONTROLLED, "auto"),
        slow(SMOOTH, "fifo", TOWN, "jax"),
        slow(ut.GivenRoutes(), "fifo", CONTROLLED, "jax"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_chained_steps_equal_one_call_wherever_they_are_cut(routing, composition, family, backend):
    for seed in range(3):
        options = {"backend": backend, "record_turns": True}
        layer, inputs = draw(seed, routing, composition, family, closures=seed == 0, **options)
        for name in set(BY_PERIOD) & inputs.keys():
            inputs[name] = inputs[name][:, np.arange(STEPS) * inputs[name].shape[1] // STEPS]
        leaves = [x.requires_grad_() for x in inputs.values()]
        # An input holds for each step, and these begin inside route intervals and demand periods.
        lengths = np.random.default_rng(seed).permutation([1, 2, 3, 4, 5, 6, 7, 8, 8, 8, 8])
        held = np.repeat(np.cumsum(lengths) - 1, lengths)

        def during(columns, inputs=inputs):
            return {k: x[:, columns] if k in BY_PERIOD else x for k, x in inputs.items()}

        whole = by_step([layer(**during(held))])
        parts = by_step(chain(layer, lengths, inputs=lambda _, stop, of=during: of(stop - 1)))
        torch.testing.assert_close(parts, whole, rtol=0, atol=1e-9)
        found, expected = (torch.autograd.grad(weighted(x), leaves) for x in (parts, whole))
        for name, ours, theirs in zip(inputs, found, expected, strict=True):
            error = float((ours - theirs).abs().max())
            assert error <= 1e-7 * max(float(theirs.abs().max()), 1), (seed, name)


@pytest.mark.slow
def test_a_batch_of_episodes_from_one_start():
    start = LAYER.state_from(torch.tensor([0.02, 0.05, 0.1, 0.0]), origin_queue=torch.ones(1))

    def stepped(x):
        return weighted(by_step(chain(LAYER, [6] * 5, start, lambda *_: unpack(x))))

    def whole(x):
        return weighted(by_step([LAYER(**unpack(x), state=start)]))

    close(stepped(points()), whole(points()))
    close(gradient(stepped, points()), gradient(whole, points()), 1e-9)


def test_a_result_covers_its_step():
    whole, (_, out, _) = LAYER(), chain(LAYER, [11, 6, 13])
    edges = [110, 140, 170]
    assert out.state.time == 170 and out.times.tolist() == [0, 10, 20, 30, 40, 50, 60]
    for measure in ("link_counts", "link_speed", "link_density", "link_flow"):
        close(getattr(out, measure)(30), getattr(whole, measure)(edges))
    close(out.completed_trips(), whole.arrived[:, [11, 17]].diff().sum())
    close(out.unfinished(), LAYER(until=170).unfinished())
    close(out.unfinished_by_destination()[0], LAYER(until=170).unfinished_by_destination()[0])
    close(out.path_travel_time(["b"], 5.0), whole.path_travel_time(["b"], 115.0))
    close(out.route_shares(), whole.route_shares()[..., 1:3])
    for total in ("total_travel_time", "total_delay", "total_distance"):
        parts = [getattr(part, total)() for part in chain(LAYER, [11, 6, 13])]
        close(sum(parts), getattr(whole, total)())


@pytest.mark.slow
def test_periods_split_the_step_and_a_single_demand_holds_for_it():
    meter = torch.full((4, 30), torch.inf, dtype=torch.float64)
    meter[0, 12:14] = 0.1
    state = LAYER.step(None, 100).state
    out = LAYER.step(state, 60, outflow_capacity=meter[:, 10:16:2])
    close(by_step([out]), by_step([LAYER(outflow_capacity=meter)])[:, 10:16])

    out = LAYER.step(state, 60, demand=torch.tensor([[0.1], [0.2]], dtype=torch.float64))
    begun = (out.departed + out.origin_queue).sum(0).diff()
    close(begun, torch.full((6,), 3.0, dtype=torch.float64))


def test_a_controller_learns_through_the_steps_and_detach_cuts_them():
    def closed_loop(gain):
        out, total = LAYER.step(None, 60), 0
        for _ in range(4):
            meter = gain * (0.1 + (out.cum_in - out.cum_out)[:, -1] / 90)
            out = LAYER.step(out.state, 60, outflow_capacity=meter)
            total = total + out.total_travel_time()
        return total

    gain = torch.tensor([1.0, 1.1, 0.9, 1.2], dtype=torch.float64)
    close(gradient(closed_loop, gain), differences(closed_loop, gain), 1e-6)

    before, after = ((gain * x).requires_grad_() for x in (0.2, 0.25))
    state = LAYER.step(None, 60, outflow_capacity=before).state.detach()

    def last(meter):
        return LAYER.step(state, 60, outflow_capacity=meter).total_travel_time()

    last(after).backward()
    assert before.grad is None
    close(after.grad, differences(last, after.detach()), 1e-6)


def test_an_episode_compiles_once():
    layer = ut.TrafficLayer(LAYER.scenario, ut.SmoothDUO(interval=70))
    meter, held = torch.full((4,), 0.3, requires_grad=True), []
    for _ in range(2):
        state, total = None, 0
        for _ in range(15):
            out = layer.step(state, 20, outflow_capacity=meter)
            state, total = out.state, total + out.total_travel_time()
            held.append(len(programs._held))
        total.backward()
    assert set(held[:15]) == {held[0]} and set(held[15:]) == {held[0] + 1} == {len(programs._held)}


def size(state):
    return sum(x.numel() for x in state._past.values())


def test_a_state_is_as_large_as_the_traffic_under_way():
    links = [("in", "o", "m", {"length": 400}), *((x, "m", x, {"length": 400}) for x in "AB")]
    demands = [("o", "A", 0, 20_000, 0.2), ("o", "B", 0, 20_000, 0.1)]
    layer = ut.TrafficLayer(build(20_000, links, demands, dt=10), ut.FreeFlowRoutes()).double()

    def meter(first, stop):
        return {"outflow_capacity": torch.full((3,), 0.0 if 500 <= first < 700 else 9.0).double()}

    sizes = [size(out.state) for out in chain(layer, [100] * 20, inputs=meter)]
    assert sizes[0] == sizes[4] == sizes[-1] < 200 < sizes[6]


@pytest.mark.slow
def test_queues_outgrow_their_room(monkeypatch):
    monkeypatch.setattr("unsim_torch._parts.form._SMALL_QUEUE", 0)
    monkeypatch.setattr("unsim_torch._parts.form._QUEUE_ROOM", 0.5)
    x = point() * torch.tensor([2.3] * 4 + [1.0, 1.0, 0.3, 0.3])
    layer = make_layer()

    def stepped(x):
        return weighted(by_step(chain(layer, [6] * 5, inputs=lambda *_: unpack(x))))

    close(
        gradient(stepped, x), gradient(lambda x: weighted(by_step([LAYER(**unpack(x))])), x), 1e-9
    )
    assert len({form[5] for form, _ in layer._engine._parts}) > 1


def motorway(routing=None, **options):
    road = {"length": 3000, "free_flow_speed": 30, "capacity": 1.0, "jam_density": 0.25}
    scenario = build(1200, [("road", "o", "d", road)], [("o", "d", 0, 1200, 0.5)], dt=5)
    return ut.TrafficLayer(scenario, routing or ut.FixedTurns(), **options).double()


def speed(value):
    return torch.as_tensor(value, dtype=torch.float64).reshape(1)


@pytest.mark.parametrize(
    ("routing", "backend"), [(None, "auto"), slow(None, "jax"), slow(ut.SmoothDUO(), "auto")]
)
@pytest.mark.parametrize("limit", [20, 40])
def test_vehicles_keep_their_places_under_a_new_speed_limit(routing, backend, limit):
    """The density stays at 1/60 veh/m, so the outflow follows the speed until those have left."""
    layer = motorway(routing, backend=backend)
    limits = {60: limit, 66: limit, 72: limit}

    def inputs(first, stop):
        return {"free_flow_speed": speed(limits.get(first, 30))}

    results = chain(layer, [6] * 13 + [42], inputs=inputs)
    outflow = torch.cat([out.cum_out[0].diff() for out in results[10:13]]) / 5
    crossed = min(3000 // limit // 5, 18)
    close(outflow[:crossed], torch.full((crossed,), limit / 60, dtype=torch.float64))
    close(results[9].link_speed(), speed(30)[None])
    close(results[11].link_speed(), speed(limit)[None])
    assert float(sum(out.completed_trips() for out in results)) == pytest.approx(250, abs=1e-9)


@pytest.mark.slow
def test_the_gradient_by_a_sequence_of_speed_limits():
    layer = motorway()

    def total(limits):
        results = chain(
            layer, [6] * 8, inputs=lambda k, _: {"free_flow_speed": limits[None, k // 6]}
        )
        return weighted(by_step(results)) + sum(out.link_speed().sum() for out in results)

    limits = torch.tensor([29.3, 28.1, 17.7, 21.9, 33.1, 12.3, 26.7, 31.3], dtype=torch.float64)
    close(gradient(total, limits), differences(total, limits), 1e-6)


def test_a_later_speed_limit_leaves_the_measures_of_the_past():
    layer = motorway()
    first = layer(until=300)
    both = layer(free_flow_speed=speed(20), state=first.state, until=600)
    for out in (first, both):
        assert out.link_speed([0, 300]).item() == pytest.approx(30, abs=1e-9)
        assert out.link_flow([0, 300]).item() == pytest.approx(0.5 * 250 / 300, abs=1e-9)
        assert out.path_travel_time(["road"], 60.0).item() == pytest.approx(100, abs=1e-6)
    assert both.link_speed([500, 600]).item() == pytest.approx(20, abs=1e-9)


def test_steps_and_calls_go_on_from_each_other():
    whole = by_step([LAYER()])
    stepped = pickle.loads(pickle.dumps(chain(LAYER, [6, 5])[-1].state))
    close(by_step([LAYER(state=stepped)]), whole[:, 11:])
    close(by_step([LAYER.step(LAYER(until=110).state, 60)]), whole[:, 11:17])
    empty = torch.zeros(2, 2)
    starts = stepped.as_start(), LAYER(until=110).state.as_start()
    close(*(by_step([LAYER(state=start, demand=empty)]) for start in starts))


def test_states_of_a_batch_can_be_picked_and_stacked():
    x = points()
    state = chain(LAYER, [6, 6], inputs=lambda *_: unpack(x))[-1].state
    stacked = ut.State.stack([state[k] for k in (2, 1, 0)])
    out, expected = LAYER.step(stacked, 60, **unpack(x.flip(0))), LAYER.step(state, 60, **unpack(x))
    close(by_step([out]).flip(0), by_step([expected]))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["vmap", "compile", "jvp", "twice"])
def test_steps_under_a_transform(transform):
    def total(x):
        return weighted(by_step(chain(LAYER, [6, 6, 6], inputs=lambda *_: unpack(x))))

    if transform == "vmap":
        close(torch.vmap(torch.func.grad(total))(points()), gradient(total, points()))
    elif transform == "compile":
        close(
            gradient(torch.compile(total, backend="aot_eager"), point()), gradient(total, point())
        )
    elif transform == "twice":
        x = point().requires_grad_()
        slope = torch.autograd.grad(total(x), x, create_graph=True)[0]
        bend = differences(lambda x: gradient(total, x) @ point(), point())
        close(torch.autograd.grad(slope @ point(), x)[0], bend, 1e-6)
    else:
        along = torch.func.jvp(total, (point(),), (point(),))[1]
        close(along, gradient(total, point()) @ point())


def test_bad_steps_are_refused():
    state = LAYER.step(None, 290).state
    with pytest.raises(ValueError, match=r"multiple of the scenario's dt \(10 s\): try 20"):
        LAYER.step(None, 22)
    with pytest.raises(ValueError, match="seconds must be"):
        LAYER.step(None, 0)
    with pytest.raises(ValueError, match="from 290 s until 310 s"):
        LAYER.step(state, 20)
    with pytest.raises(ValueError, match="outflow_capacity"):
        LAYER.step(state, 10, outflow_capacity=torch.ones(3))
    with pytest.raises(ValueError, match="outflow_capacity"):
        LAYER.step(state, 10, outflow_capacity=-torch.ones(4))
    with pytest.raises(TypeError, match="got Result"):
        LAYER.step(LAYER.step(None, 10), 10)
    with pytest.raises(ValueError, match="Equilibrium cannot"):
        make_layer(ut.Equilibrium()).step(None, 10)
