"""A run, or a part of one: from named inputs to cumulative curves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import sweep
from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.history import Carried, Tables
from unsim_kernels.layout.rows import take_rows
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import given, lanes, links, routing
from unsim_kernels.model.parameters import Parameters, accumulate, build_parameters
from unsim_kernels.model.schedules import build_schedules, green_from
from unsim_kernels.model.step import Frame, build_frame
from unsim_kernels.native import run as native
from unsim_kernels.numerics import EMPTY, divide, not_negative, take, take_often, take_or
from unsim_kernels.state import carry, speeds
from unsim_kernels.state.records import CUTS, Start, State, among, named
from unsim_kernels.state.start import init
from unsim_kernels.updates import GROWTH

Arrays = dict[str, Array]

_REVERSE_ONLY = ("native", "sweep")


def simulate(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: Arrays,
    derivative: str = "sweep",
) -> Arrays:
    """Simulate the scenario's steps `window[0]` to `window[1]` for one set of inputs, in SI units.

    Outputs by link have a row for each lane group. The input "shares", a table as in
    `equilibrium.response`, takes the place of the rule's own choice.

    `derivative` is "sweep" for reverse mode, "forward" for forward mode, or "plain" for a scan
    that either mode passes through at a great cost in memory. "native" is for reverse mode of the
    first order on a CPU, with at most `window[2]` threads.

    Under `settings.part`, the inputs hold a `State` or a `Start` and the outputs the next `State`,
    keyed as by `named`. Given routes then come as the input "routed", from `given.tabulate`.
    """
    if split := network.junctions.split:
        inputs = lanes.split_inputs(split, inputs)
    params = build_parameters(network, inputs, settings.apex, settings.dt, settings.rule.steady())
    if settings.part is None:
        frame = build_frame(settings, network, clock, window)
        tables, curves, ends = _run(settings, frame, params, inputs, None, derivative)
        outputs = _outputs(settings, network, curves, tables.get("green"))
        if ends.held is not None:
            outputs["remaining"] = _remaining(settings, curves, take(ends.held, network.sender_of))
        return outputs

    start, state, lead = among(Start, inputs), among(State, inputs), {}
    if start.entered is not None:
        state = init(settings, network, params, start)
        lead = {"lead_in": state.entered, "lead_out": state.left}
    outputs, state = step(settings, network, clock, window, params, inputs, state, derivative)
    return outputs | lead | named(state)


def step(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    params: Parameters,
    inputs: Arrays,
    state: State,
    derivative: str,
) -> tuple[Arrays, State]:
    """Run the part that continues from `state`, and return its outputs and the next state.

    Counts are relative to the outflow at the first column. Columns past the part are undefined.
    """
    part = settings.part
    assert part is not None
    depth = None if state.depth is None else state.depth[:, 0].astype(jnp.int32)
    frame = build_frame(settings, network, clock, window, depth)
    shift = speeds.shift_after(state, params, part.shifts) if part.shifts else None
    state = state._replace(shift=shift)
    tables, curves, ends = _run(settings, frame, params, inputs, state, derivative)
    joined = carry.joined(settings, state, curves)
    cuts = among(State, {name: inputs.get(given) for name, given in CUTS.items()})
    if derivative == "native":  # The finished run was also native, so it has the same fronts.
        cuts = cuts._replace(front=None)
    pick = take_rows if derivative in _REVERSE_ONLY else take
    after = carry.next_state(settings, frame, params, tables, state, joined, ends, cuts, pick)

    green = tables.get("green")
    if part.resumes:
        curves = jax.tree.map(partial(_since_zero, settings, clock), joined)
        green = None if green is None else green_from(settings, network, inputs, 0)
    outputs = _outputs(settings, network, _counted_afresh(curves), green)
    if ends.held is not None:
        outputs["remaining"] = _remaining(settings, after, carry.under_way(network, after))
    return outputs | ({} if shift is None else {"shift": shift}), after


def tabulate_routes(
    settings: Settings, network: Network, clock: Clock, window: Any, inputs: Arrays, derivative: str
) -> Arrays:
    """Return the table "routed" from the inputs "cuts" and "departed", which is by route."""
    return {
        "routed": given.tabulate(settings, network, inputs["cuts"][0], inputs["departed"].T)[None]
    }


def trips_by_span(network: Network, volumes: Array) -> Array:
    """Scatter `volumes` from (spans, OD pairs) to (spans, origins, destinations)."""
    origins = len(network.sender_of) - len(network.length)
    zeros = jnp.zeros((len(volumes), origins, len(network.exit_of)), volumes.dtype)
    return zeros.at[:, network.od_origin, network.od_destination].add(volumes)


def _run(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    inputs: Arrays,
    state: State | None,
    derivative: str,
) -> tuple[Tables, State, Carried]:
    """Run the steps, and return the finished tables, their `carry.CURVES` and the `Carried`."""
    network, clock, rule = frame.network, frame.clock, settings.rule
    demand = inputs["route_demand" if network.routes else "demand"]
    volumes = take_or(demand.T, clock.period, 0) * clock.span[:, None]
    counts, wanted = _first_counts(settings, frame, volumes, state)
    tables = {"counts": counts} | build_schedules(settings, network, clock, params, inputs, state)
    if "routed" in inputs:
        tables["routed"] = inputs["routed"][0]
    elif network.routes:
        tables["routed"] = given.tabulate(settings, network, clock.cut, accumulate(volumes))
    if state is not None and state.shift is not None:
        tables["lags"] = speeds.lag_table(network, params, state.shift, settings.steps)
    if rule.memory_rows or (state is not None and rule.has_destinations):
        memory = _first_memory(settings, frame, params, tables, inputs, state)
        tables["memory"] = jnp.pad(memory[None], [(0, len(clock.update)), (0, 0), (0, 0)])
    tables |= {name: inputs[name] for name in (GROWTH, "shares") if name in inputs}

    run = native.run if derivative == "native" else partial(sweep.run, derivative)
    by_goal = trips_by_span(network, volumes) if rule.has_destinations else None
    before = None if state is None else carry.carried(network, state)
    tables, ends = run(settings, frame, params, tables, by_goal, before)

    width = sum(history.tally_sizes(settings, network))
    rows = tables["counts"][: (settings.steps + 1) * width].reshape(-1, width)
    read = carry.curves_reversible if derivative in _REVERSE_ONLY else carry.curves_of
    return tables, read(settings, network, rows)._replace(wanted=wanted.T), ends


def _first_counts(
    settings: Settings, frame: Frame, volumes: Array, state: State | None
) -> tuple[Array, Array]:
    """The table `counts` before the first step, and the cumulative demand by step and origin."""
    network, clock = frame.network, frame.clock
    zeros = jnp.zeros((len(volumes), len(network.sender_of) - len(network.length)), volumes.dtype)
    first = None if state is None else state.wanted[:, -1]
    at_edges = accumulate(zeros.at[:, network.od_origin].add(volumes), first)
    pair = take_often(at_edges, clock.edge - 1), take_often(at_edges, clock.edge)
    at_steps = links.between(pair, clock.edge_lag[:, None])

    width = sum(history.tally_sizes(settings, network))
    rows = [jnp.zeros((settings.steps + (state is None)) * width, zeros.dtype)]
    rows += [at_steps.ravel(), at_edges.ravel()]
    if state is not None:
        rows = [carry.first_tally(network, state), *rows]
        rows += carry.past_counts(settings, state)
    return jnp.concatenate(rows), at_steps


def _first_memory(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    inputs: Arrays,
    state: State | None,
) -> Array:
    if state is None:
        return jnp.zeros((settings.rule.memory_rows, len(params.stretch)), params.stretch.dtype)
    if state.memory is not None:
        return jnp.asarray(state.memory)
    read, given = history.reader(tables), among(Start, inputs).memory
    return routing.first_memory(settings, frame.network, params, frame.layout.ends, read, given)


def _since_zero(settings: Settings, clock: Clock, joined: Array) -> Array:
    columns = settings.steps + 1
    return lax.dynamic_slice_in_dim(joined, joined.shape[1] - columns - clock.first, columns, 1)


def _counted_afresh(curves: State) -> State:
    starts = curves._replace(entered=curves.left, wanted=curves.departed)
    return jax.tree.map(lambda curve, start: curve - start[:, :1], curves, starts)


def _outputs(settings: Settings, network: Network, curves: State, green: Array | None) -> Arrays:
    outputs = {
        "cum_in": curves.entered,
        "cum_out": curves.left,
        "origin_queue": not_negative(curves.wanted - curves.departed),
        "departed": curves.departed,
        "arrived": curves.arrived,
    }
    if settings.record_turns:
        split = network.junctions.split
        outputs["cum_turn"] = lanes.join_turns(split, curves.turned) if split else curves.turned
    if green is not None:  # by head, with one spare column so that it is sliced like a curve
        shown = green.reshape(settings.steps, 2, -1).sum(1).T
        outputs["green"] = jnp.pad(shown, [(0, 0), (0, 1)])
    return outputs


def _remaining(settings: Settings, curves: State, present: Array) -> Array:
    """Vehicles under way at the last column of `curves`: (links + origins, destinations)."""
    if settings.composition == "cumulative":  # under this rule, a link's stock is its whole inflow
        on_links, queued = jnp.split(present, [len(curves.entered)])
        cum_in = curves.entered[:, -1]
        on_links *= divide(cum_in - curves.left[:, -1], cum_in, cum_in > EMPTY)[:, None]
        present = jnp.concatenate([on_links, queued])
    return not_negative(present)
