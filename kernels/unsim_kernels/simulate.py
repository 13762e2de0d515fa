"""A whole run: from named inputs to cumulative curves."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import sweep
from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.history import Tables
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import given, lanes, links, routing
from unsim_kernels.model.parameters import accumulate, build_parameters
from unsim_kernels.model.schedules import build_schedules, last_limits
from unsim_kernels.model.step import Frame
from unsim_kernels.native import run as native
from unsim_kernels.numerics import EMPTY, divide, not_negative, take, take_or
from unsim_kernels.updates import GROWTH


def simulate(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: dict[str, Array],
    derivative: str = "sweep",
) -> dict[str, Array]:
    """Simulate the steps `window[0]` to `window[1]` for one set of inputs, in SI units.

    Outputs by link have a row for each lane group. The input "shares", a table as in
    `equilibrium.response`, takes the place of the rule's own choice.

    `derivative` is "sweep" for reverse mode, "forward" for forward mode, or "plain" for a scan
    that either mode passes through at a great cost in memory. "native" is for reverse mode of the
    first order on a CPU, with at most `window[2]` threads.

    Under `settings.resumable` the outputs named `past_*` can be passed back in to go on from there.
    Their rows from `window[0]` on are not read, so they may end there, as those of a lead do. Those
    named `past_end_*` are for the inputs `lead_*` of a new run, which a rule with memory reads.
    """
    frame = Frame(
        network, clock, history.build_layout(settings, network), window[0], window[1], window
    )
    if split := network.junctions.split:
        inputs = lanes.split_inputs(split, inputs)
    params = build_parameters(network, inputs, settings.apex, settings.dt, settings.rule.steady())
    demand = take_or(inputs["route_demand" if network.routes else "demand"].T, clock.period, 0)
    if "past_demand" in inputs:
        past = _padded(inputs["past_demand"], len(demand))
        demand = jnp.where(clock.span_step[:, None] < frame.start, past, demand)
    tables, departures, volumes = _first_tables(settings, frame, demand, inputs)
    tables |= build_schedules(settings, network, clock, params, inputs)
    if network.routes:
        tables["routed"] = given.tabulate(settings, network, clock, demand)
    remembered = f"past_{settings.rule.name}"  # another rule starts without it
    if settings.rule.memory_rows:
        shape = len(clock.update) + 1, settings.rule.memory_rows, len(network.length)
        memory = inputs.get(remembered, jnp.zeros((), demand.dtype))
        lead = inputs.get(f"lead_{settings.rule.name}")
        if lead is not None and remembered not in inputs:
            read = history.reader(tables)
            memory = routing.first_memory(settings, network, params, frame.layout.ends, read, lead)
        tables["memory"] = jnp.broadcast_to(memory, shape)
    tables |= {name: inputs[name] for name in (GROWTH, "shares") if name in inputs}

    if "past_entered" in inputs:
        rows = history.entered_rows(settings, network)
        inputs = inputs | {"past_entered": _padded(inputs["past_entered"], rows)}
    run = native.run if derivative == "native" else partial(sweep.run, derivative)
    tables, present, saved = run(settings, frame, params, tables, volumes, inputs)

    width = sum(history.tally_sizes(settings, network))
    counts = tables["counts"][: (settings.steps + 1) * width].reshape(-1, width)
    tally = history.unpack(settings, network, counts.T)
    link_count = len(network.length)
    departed = take(tally.cum_out, network.sender_of[link_count:])
    outputs = {
        "cum_in": take(tally.cum_in, network.receiver_of),
        "cum_out": take(tally.cum_out, network.sender_of[:link_count]),
        "origin_queue": not_negative(departures.T - departed),
        "departed": departed,
        "arrived": take(tally.arrived, network.exit_of),
    }
    if settings.record_turns:
        turned = take(tally.turned, network.turn_of)
        outputs["cum_turn"] = lanes.join_turns(split, turned) if split else turned
    if "green" in tables:  # by head, and with a column to spare, so that it is cut like a curve
        shown = tables["green"].reshape(settings.steps, 2, -1).sum(1).T
        outputs["green"] = jnp.pad(shown, [(0, 0), (0, 1)])
    if present is not None:
        outputs["remaining"] = _remaining(settings, network, counts[frame.stop], present)
    if settings.resumable:
        outputs |= {"past_demand": demand, "past_counts": counts}
        if "memory" in tables:
            block = (clock.block[1:-1] <= frame.stop).sum()
            outputs[remembered] = tables["memory"][clock.update[block]]
            last = (clock.block[1:-1] < frame.stop).sum()
            ending = last_limits(settings, network, tables, frame.stop)
            ending["memory"] = tables["memory"][clock.update[last] + 1]
            outputs |= {f"past_end_{name}": value for name, value in ending.items()}
        outputs |= saved
    return outputs


def _first_tables(
    settings: Settings, frame: Frame, demand: Array, inputs: dict[str, Array]
) -> tuple[Tables, Array, Array | None]:
    """The history so far, and cumulative demand by step and origin, and each span's trips."""
    network, clock = frame.network, frame.clock
    origins = len(network.sender_of) - len(network.length)
    volumes = demand * clock.span[:, None]
    zeros = jnp.zeros((len(volumes), origins), volumes.dtype)
    at_edges = accumulate(zeros.at[:, network.od_origin].add(volumes))
    pair = take(at_edges, clock.edge - 1), take(at_edges, clock.edge)
    at_steps = links.between(pair, clock.edge_lag[:, None])

    counts = jnp.zeros(
        (settings.steps + 1, sum(history.tally_sizes(settings, network))), zeros.dtype
    )
    if "past_counts" in inputs:
        row = lax.broadcasted_iota(jnp.int32, counts.shape, 0)
        counts = jnp.where(row <= frame.start, _padded(inputs["past_counts"], len(counts)), 0)
    tables = {"counts": jnp.concatenate([counts.ravel(), at_steps.ravel(), at_edges.ravel()])}
    by_goal = trips_by_span(network, volumes) if settings.rule.has_destinations else None
    return tables, at_steps, by_goal


def trips_by_span(network: Network, volumes: Array) -> Array:
    """From (spans, OD pairs) to (spans, origins, destinations)."""
    origins = len(network.sender_of) - len(network.length)
    zeros = jnp.zeros((len(volumes), origins, len(network.exit_of)), volumes.dtype)
    return zeros.at[:, network.od_origin, network.od_destination].add(volumes)


def _padded(past: Array, rows: int) -> Array:
    return jnp.pad(past, [(0, rows - len(past)), (0, 0)]) if len(past) < rows else past


def _remaining(settings: Settings, network: Network, tally: Array, present: Array) -> Array:
    """Vehicles under way at the end: (links + origins, destinations)."""
    present = take(present, network.sender_of)
    if settings.composition == "cumulative":  # its links keep all that ever entered
        on_links, queued = jnp.split(present, [len(network.length)])
        counts = history.unpack(settings, network, tally)
        cum_in = take(counts.cum_in, network.receiver_of)
        vehicles = cum_in - take(counts.cum_out, network.sender_of[: len(cum_in)])
        on_links *= divide(vehicles, cum_in, cum_in > EMPTY)[:, None]
        present = jnp.concatenate([on_links, queued])
    return not_negative(present)
