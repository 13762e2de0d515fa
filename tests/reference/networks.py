"""Random networks with cycles. A family keeps its degrees, so its members share compiled code."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import unsim_torch as ut
from reference.junctions import Junctions
from reference.rules import INTERVAL
from reference.simulator import Simulation

DURATION, DT = 300, 5
TRIANGLE = ("free_flow_speed", "capacity", "jam_density")
LOGIT = ut.LogitDUO(interval=INTERVAL)

short_links_expected = pytest.mark.filterwarnings("ignore:.*shorter than one step")


def for_seeds(count):
    """Run a test on `count` seeds, without shrinking: a smaller seed is no simpler."""
    options = settings(max_examples=count, phases=[Phase.explicit, Phase.generate])
    return lambda test: options(given(seed=st.integers(0, 2**32 - 1))(test))


class Family(NamedTuple):
    """A one-way ring, plus chords whose heads are shuffled.

    A node numbered past the ring has through=False. Each node in `bans` gets one banned turn.
    """

    ring: int
    tails: tuple
    heads: tuple
    pairs: tuple
    bans: tuple = ()
    junctions: bool = False


# Nodes 0, 2 and 3 are origin, destination and junction at once.
TOWN = Family(
    ring=6,
    tails=(0, 0, 1, 2, 3, 4, 5, 6, 6),
    heads=(0, 1, 2, 2, 3, 4, 5, 6, 6),
    pairs=((0, 3), (0, 2), (0, 6), (2, 0), (2, 6), (3, 2), (3, 0), (6, 3), (6, 0), (4, 3)),
    bans=(0, 4),
)
CONTROLLED = TOWN._replace(junctions=True)
# Many small nodes and two hubs, which with a ban or more chords need several node classes.
CITY = Family(
    ring=40,
    tails=(0,) * 7 + (20,) * 3 + tuple(range(3, 40, 4)) + (40, 40),
    heads=(10,) * 6 + (0,) * 4 + tuple(range(1, 40, 4)) + (40, 40),
    pairs=tuple((o, d) for o in (0, 7, 20, 40) for d in range(0, 41, 2) if o != d),
)


def _chords(family, rng):
    """No chord ends where it starts, but two may run side by side."""
    while True:
        chords = list(zip(family.tails, rng.permutation(family.heads).tolist(), strict=True))
        if all(tail != head for tail, head in chords):
            return chords


def draw_scenario(family, rng):
    """Links come in random order, and some are shorter than a step or have no length."""
    s = ut.Scenario(duration=DURATION, dt=DT)
    for node in range(max(family.heads) + 1):
        s.add_node(node, through=node < family.ring)
    ends = {f"ring{i}": (i, (i + 1) % family.ring) for i in range(family.ring)}
    ends |= {f"chord{i}": pair for i, pair in enumerate(_chords(family, rng))}
    for name in rng.permutation(list(ends)).tolist():
        length = rng.choice([0, rng.uniform(5, 50), rng.uniform(110, 350)], p=[0.04, 0.11, 0.85])
        s.add_link(name, *ends[name], length=length)
    for node in family.bans:
        # From one chord to another, so that the ring still reaches everything.
        chords = [name for name in ends if name.startswith("chord")]
        s.ban_turn(*(rng.choice([c for c in chords if ends[c][k] == node]).item() for k in (1, 0)))
    for origin, destination in family.pairs:
        s.add_demand(origin, destination, 50, 100, flow=0)
    s.demand_times = [rng.uniform(0, 12), *np.sort(rng.uniform(20, 190, 3)), rng.uniform(200, 240)]
    return s


def add_routes(s, rng):
    """For every other pair, one more route: a random walk, which may loop."""
    banned = {turn[1:] for turn in s.banned_turns}
    for origin, destination in s.od_pairs[::2]:
        route = []
        while not route or s.link(route[-1]).to_node != destination:
            here = s.link(route[-1]).to_node if route else origin
            if len(route) > 40 or (route and not s.node(here).through):
                route, here = [], origin
            onward = [x for x in s.links if s.link(x).from_node == here]
            route.append(rng.choice([x for x in onward if (*route[-1:], x) not in banned]).item())
        s.add_demand(origin, destination, 50, 100, flow=0, route=route)


def add_junctions(s, rng):
    """Lane groups and slow turns anywhere, two signals, and right of way at the other nodes."""
    banned, turns = {turn[1:] for turn in s.banned_turns}, {node: [] for node in s.nodes}
    for link in map(s.link, s.links):
        onward = [x for x in s.links if s.link(x).from_node == link.to_node]
        onward = [x for x in onward if (link.name, x) not in banned] * s.node(link.to_node).through
        turns[link.to_node] += [(link.name, x) for x in onward]
        if len(onward) > 1 and rng.random() < 0.6:
            s.add_lane_group(link.name, onward[:1], lanes=2, crossing_time=rng.uniform(0, 4))
        s.add_lane_group(link.name, lanes=rng.integers(2, 4), crossing_time=rng.uniform(0, 4))
    for own in turns.values():
        for turn in own:
            foes = [
                (*x, rng.uniform(0.5, 1.5)) for x in own if x[0] != turn[0] and rng.random() < 0.4
            ]
            s.set_movement(
                *turn,
                lanes=rng.choice([None, 1, 1.5]),
                saturation_flow=rng.choice([None, 0.15]),
                yields_to=foes,
                critical_gap=rng.uniform(3, 6),
                follow_up=rng.choice([None, None, 5.0]),
            )
    for nodes in (("0",), ("2", "3")):
        own = [turn for node in nodes for turn in turns[node]][1:]  # one has no signal
        plans = [rng.choice(["Gyrrr", "gyrrr", "rrGyr", "ggGyr", "Gygyr", "GyrrG"]) for _ in own]
        phases = [
            ut.Phase(
                duration,
                *([t for t, x in zip(own, plans, strict=True) if x[k] == c] for c in "Ggy"),
            )
            for k, duration in enumerate([22, 3, 17, 3, 2])
        ]
        s.add_signal(nodes[0], phases, offset=7, start_loss=2.5, sneakers=1)


def draw_inputs(layer, rng, load, closures=True):
    """Every input that the layer takes. `load` is an origin's mean demand (veh/s).

    With `closures`, some demands and fractions are zero, and so are some capacities for a while.
    """
    s = layer.scenario
    links, pairs = len(s.links), len(s.routes)

    def some_zero(values, share):
        return values * (rng.random(values.shape) > share * closures)

    def limits(rows, periods, high):
        values = some_zero(rng.uniform(0.15 * high, high, (rows, periods)), 0.1)
        return np.where(rng.random((rows, 1)) < 0.4, values, 10 * high)

    inputs = {
        "demand": some_zero(rng.uniform(0.1, 1.9, (pairs, 4)), 0.3) * load * len(s.origins) / pairs,
        "free_flow_speed": rng.uniform(10, 20, links),
        "capacity": rng.uniform(0.3, 0.9, links),
        "jam_density": rng.uniform(0.1, 0.2, links),
        "merge_priority": rng.uniform(0.3, 3, links),
        # None of these numbers of periods divides the 60 steps.
        "outflow_capacity": limits(links, 7, 1.0),
        "inflow_capacity": limits(links, 9, 1.0),
        "node_capacity": limits(len(s.nodes), 11, 1.2),
    }
    if layer.routing.has_routes:
        inputs["route_demand"] = inputs.pop("demand")
    if "toll" in layer.routing.inputs:
        inputs["toll"] = rng.uniform(-3, 15, (links, 8))
    if "logit_scale" in layer.routing.inputs:
        inputs["logit_scale"] = rng.uniform(0.02, 0.2)
    if "route_bias" in layer.routing.inputs:
        inputs["route_bias"] = rng.normal(0, 0.7, (links, len(s.destinations)))
    if "turning_fraction" in layer.routing.inputs:
        rows = np.unique([str(turn[:2]) for turn in layer.turns], return_inverse=True)[1]
        weight = some_zero(rng.uniform(0.1, 1, (len(rows), 7)), 0.25)
        weight[np.unique(rows, return_index=True)[1]] += 0.1
        inputs["turning_fraction"] = weight / ((rows[:, None] == rows) @ weight)
    if s.has_junctions:
        durations = layer.default("phase_duration").numpy()
        inputs["phase_duration"] = durations * rng.uniform(0.5, 1.5, len(durations))
        inputs["signal_offset"] = rng.uniform(-60, 60, len(s.signals))
        inputs["crossing_time"] = rng.uniform(0, 4, len(layer.lane_groups))
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in inputs.items()}


def draw(seed, routing=LOGIT, composition="fifo", family=TOWN, load=None, closures=True, **options):
    """A float64 layer and all its inputs: from free flow to gridlock, unless `load` is given."""
    rng = np.random.default_rng(seed)
    # Other routes or junctions would be compiled anew, so all seeds share one network with them.
    shaping = np.random.default_rng(0) if routing.has_routes or family.junctions else rng
    scenario = draw_scenario(family, shaping)
    if routing.has_routes:
        add_routes(scenario, shaping)
    if family.junctions:
        add_junctions(scenario, shaping)
    layer = ut.TrafficLayer(scenario, routing, composition=composition, **options).double()
    load = rng.uniform(0.05, 0.8) if load is None else load
    return layer, draw_inputs(layer, rng, load, closures)


def with_concave_diagrams(inputs, seed):
    """The inputs with each triangle bent: three pieces on the way up and two on the way down."""
    rng = np.random.default_rng(seed)
    speed, capacity, jam = (inputs[name][:, None] for name in TRIANGLE)
    wave = capacity / (jam - capacity / speed)

    def between(low, high):
        return torch.from_numpy(rng.uniform(low, high, (len(speed), len(low))))

    flow = capacity * between([0.2, 0.6, 1, 0.4, 0], [0.5, 0.9, 1, 0.8, 0])
    up, down = between([1, 0.6, 0.2], [1, 0.9, 0.5]), between([0.3, 1], [0.7, 1])
    slopes = torch.cat([speed * up, -wave * down], 1)
    density = (flow.diff(prepend=0 * capacity) / slopes).cumsum(1)
    others = {name: value for name, value in inputs.items() if name not in TRIANGLE}
    return others | {"diagram": ut.Diagram(density, flow, 2)}


def with_spillback(inputs, seed):
    return inputs | {
        "spillback": torch.tensor(
            np.random.default_rng(seed).uniform(0.2, 0.95), dtype=torch.float64
        )
    }


def with_cost_factors(inputs, seed):
    factor = np.random.default_rng(seed).uniform(0.7, 2, (len(inputs["toll"]), 7))
    return inputs | {"cost_factor": torch.from_numpy(factor)}


def simulate_slowly(layer, inputs, composition="fifo"):
    lists = {
        name: (x.density.tolist(), x.flow.tolist(), x.apex) if name == "diagram" else x.tolist()
        for name, x in inputs.items()
    }
    given = layer.routing.has_routes and (layer.routes, layer._plan.settings.knot_steps * DT)
    if layer.scenario.has_junctions:
        x = Junctions(layer, lists)
        given = given and (x.routes, given[1])
        return Simulation(x.scenario, layer.routing, composition, x.inputs, x.turns, given, x)
    return Simulation(layer.scenario, layer.routing, composition, lists, layer.turns, given)
