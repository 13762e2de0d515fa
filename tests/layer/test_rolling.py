"""Windows that each start from the last one's traffic equal one long run."""

import io
import pickle

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build
from reference.networks import (
    TOWN,
    draw_inputs,
    draw_scenario,
    short_links_expected,
    with_concave_diagrams,
)
from torch_case import DEMANDS, LINKS, close, differences, gradient, scenario

pytestmark = short_links_expected

WINDOW, WINDOWS, STEPS = 100, 3, 20
EDGES = [0, 33, 71]  # of the demand in each window, off the steps
BY_PERIOD = ("outflow_capacity", "inflow_capacity", "node_capacity", "toll", "turning_fraction")
LOGIT = ut.LogitDUO(scale=0.05, interval=50, travel_time="segments")
SMOOTH = ut.SmoothDUO(scale=0.05, interval=25)
SLOW = pytest.mark.slow


def over(network, windows):
    s = ut.Scenario(WINDOW * windows, network.dt)
    for node in map(network.node, network.nodes):
        s.add_node(node.name, through=node.through)
    for link in map(network.link, network.links):
        s.add_link(**link._asdict())
    for pair in network.od_pairs:
        s.add_demand(*pair, 0, WINDOW, flow=0)
    s.demand_times = [*(WINDOW * k + t for k in range(windows) for t in EDGES), WINDOW * windows]
    return s


def problem(seed, routing, load=0.7, **options):
    """A layer for the whole time, one for a window, and the inputs of each window."""
    rng = np.random.default_rng(seed)
    network = draw_scenario(TOWN, rng)
    whole, short = (
        ut.TrafficLayer(over(network, count), routing, **options).double() for count in (WINDOWS, 1)
    )
    drawn = [draw_inputs(short, rng, load) for _ in range(WINDOWS)]
    varying = [name for name in BY_PERIOD if name in drawn[0]]
    return (
        whole,
        short,
        [drawn[0] | {k: x[k] for k in varying} | {"demand": x["demand"][:, :3]} for x in drawn],
    )


def joined(windows):
    varying = [name for name in ("demand", *BY_PERIOD) if name in windows[0]]
    return windows[0] | {name: torch.cat([x[name] for x in windows], -1) for name in varying}


def roll(short, windows):
    runs, state = [], None
    for inputs in windows:
        runs.append(short(**inputs, state=state, until=WINDOW))
        state = runs[-1].state.as_start()
    return runs


def same(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def assert_continues(runs, long):
    for number, run in enumerate(runs):
        part = slice(number * STEPS, (number + 1) * STEPS + 1)
        for name, base in [
            ("cum_in", "cum_out"),
            *((x, x) for x in ("cum_out", "departed", "arrived")),
        ]:
            gone = getattr(long, base)[..., part.start, None]
            same(getattr(run, name), getattr(long, name)[..., part] - gone)
        same(run.origin_queue, long.origin_queue[..., part])
    same(sum(run.total_travel_time() for run in runs), long.total_travel_time(), 1e-7)


@pytest.mark.parametrize(
    ("routing", "options"),
    [
        (SMOOTH, {}),
        pytest.param(LOGIT, {}, marks=SLOW),
        pytest.param(LOGIT, {"composition": "mixed", "spillback": 0.6}, marks=SLOW),
        pytest.param(ut.FixedTurns(), {"record_turns": True}, marks=SLOW),
    ],
    ids=["smooth", "logit", "mixed", "turns"],
)
@pytest.mark.slow
def test_chained_windows_equal_one_run(routing, options):
    queues = 0
    for seed, load in enumerate([0.1, 0.4, 0.8, 1.5]):
        whole, short, windows = problem(seed, routing, load, **options)
        runs, long = roll(short, windows), whole(**joined(windows))
        assert_continues(runs, long)
        queues += bool(runs[1].origin_queue[:, 0].max() > 10)
        if routing.has_destinations:
            for ours, theirs in zip(
                *(x.unfinished_by_destination() for x in (runs[-1], long)), strict=True
            ):
                same(ours, theirs)
        else:
            same(torch.cat([x.turning_counts(50) for x in runs], -1), long.turning_counts(50))
    assert queues >= 2


@SLOW
@pytest.mark.parametrize("concave", [False, True])
def test_every_measure_of_a_window_is_that_of_the_long_run(concave):
    whole, short, windows = problem(1, SMOOTH, 0.4)
    windows = [with_concave_diagrams(x, 0) if concave else x for x in windows]
    (_, run, last), long = roll(short, windows), whole(**joined(windows))
    edges, links = torch.tensor([0.0, 3, 20, 62, 100]), short.scenario.links

    for name in ("link_counts", "link_flow", "link_density", "link_speed"):
        same(getattr(run, name)(edges), getattr(long, name)(edges + WINDOW), 1e-7)
    middle = short._plan.length / 2
    for ours, theirs in [
        (run.detector(links, middle, edges), long.detector(links, middle, edges + WINDOW)),
        (run.macroscopic_diagram(edges), long.macroscopic_diagram(edges + WINDOW)),
    ]:
        same(torch.stack(ours), torch.stack(theirs), 1e-7)
    first = short(**windows[0])
    for name in ("total_delay", "total_distance", "completed_trips"):
        same(sum(getattr(x, name)() for x in (first, run, last)), getattr(long, name)(), 1e-6)

    same(run.route_times + WINDOW, long.route_times[4:8])
    close(run.link_costs(), long.link_costs()[:, 4:8], 1e-12)
    same(run.route_shares(), long.route_shares()[..., 4:8])
    origins, ends = (list(x) for x in zip(*short.scenario.od_pairs, strict=True))
    for name in ("od_travel_time", "expected_travel_time"):
        ours = getattr(last, name)(origins, ends, 7.0, unfinished="estimate")
        same(ours, getattr(long, name)(origins, ends, 207.0, unfinished="estimate"), 1e-6)
    path = last.fastest_path(origins[0], ends[0], 0.0)
    same(last.trajectory(path, 0.0).time + 200, long.trajectory(path, 200.0).time, 1e-6)


@SLOW
def test_gradients_pass_through_the_starts():
    whole, short, windows = problem(2, SMOOTH, 0.5)
    names = ["demand", "capacity", "free_flow_speed", "outflow_capacity", "toll"]
    leaves = list({id(x[k]): x[k].requires_grad_() for x in windows for k in names}.values())
    last, long = roll(short, windows)[-1], whole(**joined(windows))
    found = torch.autograd.grad((last.cum_in - last.cum_out).square().sum(), leaves)
    expected = torch.autograd.grad((long.cum_in - long.cum_out)[:, 40:].square().sum(), leaves)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-8)


@SLOW
def test_a_closure_is_remembered_after_it_is_lifted():
    """SmoothDUO goes by the limits of the last two minutes, which here span several windows."""
    s = build(300, LINKS, [(*d[:2], 0, 300, 0.2) for d in DEMANDS], dt=10)
    layer = ut.TrafficLayer(s, ut.SmoothDUO(interval=30)).double()
    limit = torch.full((4, 5), torch.inf)
    limit[0, 0] = 0.05
    long = layer(outflow_capacity=limit)
    run = layer(outflow_capacity=limit, until=60)
    for start in (60, 120, 180, 240):
        run = layer(state=run.state.as_start(), until=60)
        same(run.link_counts(60)[:, 0], long.link_counts(60)[:, start // 60])


ROUTING = ut.LogitDUO(scale=0.03, interval=50)
LAYER = ut.TrafficLayer(scenario(), ROUTING).double()


@pytest.mark.slow
def test_a_started_run_can_be_cut_and_continued():
    start = LAYER(until=150).state.as_start()
    first = LAYER(state=start, until=110)
    second, whole = LAYER(state=first.state), LAYER(state=start)
    assert (start.time, first.state.time, second.state.time) == (0, 110, 300)
    same(first.cum_in, whole.cum_in[:, :12])
    for name in ("cum_in", "cum_out", "departed", "origin_queue", "arrived"):
        same(getattr(second, name), getattr(whole, name))
    same(second.link_speed(30), whole.link_speed(30))
    with pytest.raises(ValueError, match=r"To roll on from there, pass state\.as_start"):
        LAYER(state=second.state)


@SLOW
def test_rolling_in_float32_neither_grows_nor_drifts():
    """Two days in five-minute windows, with a queue at the origin in every other one."""
    layer, state, sizes, wanted, arrived = ut.TrafficLayer(scenario(), ROUTING), None, [], 0, 0
    for window in range(576):
        demand = layer.default("demand") * (1.8 if window % 2 else 0.1)
        out = layer(state=state, demand=demand, until=300)
        state = out.state.as_start()
        wanted += float(demand.double().sum(0) @ torch.tensor([93.0, 94.0]).double())
        arrived += float(out.completed_trips())
        sizes.append(sum(part.numel() for part in state._past.values()))
    assert out.cum_in.max() < 500
    assert max(sizes[-20:]) == max(sizes[:20])
    assert abs(arrived + float(out.unfinished()) - wanted) < 1e-6 * wanted
    by_destination = sum(part.sum() for part in out.unfinished_by_destination())
    assert abs(by_destination - out.unfinished()) < 0.01


@pytest.mark.slow
def test_a_queue_that_never_moves_has_a_bounded_state(monkeypatch):
    monkeypatch.setattr("unsim_torch._start.rebase._LONGEST_WAIT", 300)
    shut, state = torch.tensor([[1.0], [1], [0], [0]]), None
    for _ in range(6):
        state = LAYER(state=state, outflow_capacity=shut, until=300).state.as_start()
        assert max(state._past[name].shape[-1] for name in ("entered", "waiting")) <= 32
    arrived = 0
    for _ in range(10):
        out = LAYER(state=state, demand=torch.zeros(2, 2))
        state, arrived = out.state.as_start(), arrived + out.arrived[:, -1]
    same(arrived, 6 * LAYER.default("demand") @ torch.tensor([93.0, 94.0]).double(), 1e-6)


def test_slower_speeds_than_the_history_had_lose_nobody():
    before = LAYER(until=80)
    start = before.state.as_start()
    out = LAYER(
        state=start,
        free_flow_speed=LAYER.default("free_flow_speed") / 2.4,
        demand=torch.zeros(2, 2),
    )
    held = (out.cum_in - out.cum_out).sum(0) + out.origin_queue.sum(0) + out.arrived.sum(0)
    same(held, held[:1].expand_as(held))
    bound = out.arrived[:, -1] + torch.cat(out.unfinished_by_destination()).sum(0)
    same(bound, 80 * LAYER.default("demand")[:, 0] - before.arrived[:, -1])


def test_a_start_suits_another_layer_of_the_network():
    start = LAYER(until=150).state.as_start()
    expected = LAYER(state=start, demand=torch.zeros(2, 2))
    demands = [("m", "B", 0, 300, 0), ("o", "B", 0, 300, 0), ("o", "A", 0, 300, 0)]
    out = ut.TrafficLayer(scenario(demands=demands), ROUTING).double()(state=start)
    same(out.cum_out, expected.cum_out)
    same(out.arrived.flip(0), expected.arrived)

    fewer = ut.TrafficLayer(scenario(demands=DEMANDS[:2]))
    with pytest.raises(
        ValueError, match=r"vehicles bound for 'B', which this layer's demand lacks"
    ):
        fewer(state=start)
    longer = [("fast", "o", "m", {"length": 314}), *LINKS[1:]]
    with pytest.raises(ValueError, match="another network or time step"):
        ut.TrafficLayer(scenario(longer))(state=start)
    with pytest.raises(ValueError, match='Use "fifo" or "mixed"'):
        ut.TrafficLayer(scenario(), composition="cumulative")(state=start)
    turns = ut.TrafficLayer(scenario(), ut.FixedTurns())
    with pytest.raises(ValueError, match="comes from FixedTurns"):
        LAYER(state=turns.state_from())


@SLOW
@pytest.mark.parametrize("options", [{"composition": "mixed"}, {"routing": ut.FixedTurns()}])
def test_a_start_suits_another_composition_or_rule(options):
    before = LAYER(until=150, demand=2 * LAYER.default("demand"))
    other = ut.TrafficLayer(scenario(), **options).double()
    out = other(state=before.state.as_start(), demand=torch.zeros(2, 2), until=20)
    same(out.unfinished() + out.completed_trips(), before.unfinished())
    if "composition" in options:
        back = LAYER(state=out.state.as_start(), demand=torch.zeros(2, 2), until=20)
        for run, earlier in [(out, before), (back, out)]:
            bound = [torch.cat(x.unfinished_by_destination()).sum(0) for x in (run, earlier)]
            same(bound[0] + run.arrived[:, -1], bound[1])


def times_of_day():
    density = torch.tensor([0.1, 0.01, 0.15, 0.0], dtype=torch.float64)
    return [
        LAYER(until=50).state.as_start(),
        LAYER(until=200, demand=2 * LAYER.default("demand")).state.as_start(),
        LAYER.state_from(density, origin_queue=torch.tensor([12.0])),
    ]


@pytest.mark.slow
def test_a_batch_holds_different_times_of_day():
    starts = times_of_day()
    stacked = ut.State.stack(starts)
    batch = LAYER(state=stacked)
    assert stacked.batch_shape == (3,)
    assert repr(stacked) == "State(time=0.0, batch (3,))"
    for number, start in enumerate(starts):
        alone = LAYER(state=start)
        for run in (batch[number], LAYER(state=stacked[number])):
            same(run.cum_out, alone.cum_out)
            same(run.arrived, alone.arrived)
            same(run.link_speed(60), alone.link_speed(60))
        same(
            LAYER(state=batch.state.as_start()[number]).cum_in,
            LAYER(state=alone.state.as_start()).cum_in,
        )


@pytest.mark.slow
def test_states_of_one_time_stack_as_they_are():
    states = [LAYER(until=110, demand=k * LAYER.default("demand")).state for k in (1, 2)]
    same(LAYER(state=ut.State.stack(states)[1]).cum_in, LAYER(state=states[1]).cum_in)
    with pytest.raises(ValueError, match=r"State 1 cannot .* Stack their as_start"):
        ut.State.stack([states[0], LAYER(until=50).state])
    with pytest.raises(ValueError, match="other OD pairs"):
        ut.State.stack(
            [LAYER.state_from(), ut.TrafficLayer(scenario(demands=DEMANDS[:2])).state_from()]
        )
    with pytest.raises(ValueError, match=r"batch shape is \(2,\), not \(\)"):
        ut.State.stack([LAYER.state_from(), LAYER.state_from(torch.zeros(2, 4))])
    with pytest.raises(ValueError, match="one or more State"):
        ut.State.stack([])
    with pytest.raises(TypeError, match="no batch axis"):
        states[0][0]
    with pytest.raises(IndexError, match=r"batch shape \(2,\)"):
        ut.State.stack(states)[2]
    with pytest.raises(ValueError, match=r"do not broadcast: demand \(3,\), state \(2,\)"):
        LAYER(state=ut.State.stack(states), demand=torch.zeros(3, 2, 2))


def test_states_are_saved_and_loaded_with_the_defaults():
    for state in [*times_of_day(), LAYER(until=110).state]:
        file = io.BytesIO()
        torch.save(state, file)
        file.seek(0)
        for loaded in (torch.load(file), pickle.loads(pickle.dumps(state))):
            same(LAYER(state=loaded.as_start()).cum_in, LAYER(state=state.as_start()).cum_in, 0)
    assert state.to(torch.float32)._past["state.entered"].dtype == torch.float32


@SLOW
def test_a_detached_start_truncates_the_gradient():
    before = LAYER.default("demand").requires_grad_()
    start = LAYER(until=150, demand=before).state.as_start().detach()

    def loss(x):
        return LAYER(state=start, demand=x.reshape(2, 2)).total_travel_time()

    x = 0.9 * LAYER.default("demand").flatten()
    close(gradient(loss, x), differences(loss, x), 1e-7)
    assert not LAYER(state=start).cum_in.requires_grad
