"""A whole run: from named inputs to cumulative curves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import history, links, sweep
from unsim_kernels.clock import Clock, Rules
from unsim_kernels.composition import as_rows
from unsim_kernels.history import State, Tables
from unsim_kernels.model import accumulate, build_model, build_schedules, by_class
from unsim_kernels.network import Network
from unsim_kernels.numerics import EMPTY, divide, not_negative, take, take_or
from unsim_kernels.step import Frame


def simulate(
    rules: Rules,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: dict[str, Array],
    derivative: str = "sweep",
) -> dict[str, Array]:
    """Simulate the steps `window[0]` to `window[1]` for one set of inputs, in SI units.

    `derivative` is "sweep" for reverse mode, "forward" for forward mode, or "plain" for a scan
    that either mode passes through at a great cost in memory.

    Under `rules.resumable` the outputs named `past_*` can be passed back in to go on from there.
    """
    frame = Frame(network, clock, history.build_layout(rules, network), window[0], window[1])
    model = build_model(rules, network, inputs)
    demand = take_or(inputs["demand"].T, clock.period, 0)
    if "past_demand" in inputs:
        demand = jnp.where(clock.span_step[:, None] < frame.start, inputs["past_demand"], demand)
    tables, departures, by_destination = _first_tables(rules, frame, demand, inputs)
    tables |= build_schedules(rules, network, clock, model, inputs)
    state = _first_state(rules, frame, inputs)

    if derivative == "sweep":
        tables, state = sweep.swept(rules, frame, model, tables, state)
    else:
        tables, state = sweep.scan(rules, frame, model, tables, state, plain=derivative == "plain")

    counts = history.write_tally(tables, state.tally, frame.stop)["counts"]
    counts = counts[: (rules.steps + 1) * len(state.tally)].reshape(rules.steps + 1, -1)
    tally = history.unpack(rules, network, counts.T)
    link_count = len(network.length)
    departed = take(tally.cum_out, network.sender_of[link_count:])
    outputs = {
        "cum_in": take(tally.cum_in, network.receiver_of),
        "cum_out": take(tally.cum_out, network.sender_of[:link_count]),
        "origin_queue": not_negative(departures.T - departed),
        "departed": departed,
        "arrived": take(tally.arrived, network.exit_of),
    }
    if rules.record_turns:
        outputs["cum_turn"] = take(tally.turned, network.turn_of)
    if by_destination is not None:
        outputs["remaining"] = _remaining(rules, frame, state, by_destination)
    if rules.resumable:
        outputs |= {"past_demand": demand, "past_counts": counts}
        if state.stock:
            outputs["past_stock"] = as_rows(state.stock)
        if state.entered:
            outputs["past_entered"] = tables["entered"][: history.entered_rows(rules, network)]
            outputs["past_last_entered"] = as_rows(state.entered)
    return outputs


def _first_tables(
    rules: Rules, frame: Frame, demand: Array, inputs: dict[str, Array]
) -> tuple[Tables, Array, Array | None]:
    """The history so far, and cumulative demand: by step and origin; by edge and destination."""
    network, clock = frame.network, frame.clock
    origins = len(network.sender_of) - len(network.length)
    volumes = demand * clock.span[:, None]
    zeros = jnp.zeros((len(volumes), origins), volumes.dtype)
    at_edges = accumulate(zeros.at[:, network.od_origin].add(volumes))
    pair = take(at_edges, clock.edge - 1), take(at_edges, clock.edge)
    at_steps = links.between(pair, clock.edge_lag[:, None])

    def past(name: str, shape: tuple[int, int], rows_per_step: int) -> Array:
        if name not in inputs:
            return jnp.zeros(shape, volumes.dtype)
        row = lax.broadcasted_iota(jnp.int32, shape, 0)
        return jnp.where(row < frame.start * rows_per_step, inputs[name], 0)

    counts = past("past_counts", (rules.steps + 1, sum(history.tally_sizes(rules, network))), 1)
    tables = {"counts": jnp.concatenate([counts.ravel(), at_steps.ravel(), at_edges.ravel()])}
    if rules.routing == "fixed":
        return tables, at_steps, None

    destinations = len(network.exit_of)
    zeros = jnp.zeros((len(volumes), origins, destinations), volumes.dtype)
    by_destination = accumulate(zeros.at[:, network.od_origin, network.od_destination].add(volumes))
    rows = history.entered_rows(rules, network)
    # Padded: a concatenation would keep zeros the size of the history for the gradient.
    tables["entered"] = jnp.pad(by_destination.reshape(-1, destinations), [(rows, 0), (0, 0)])
    if "past_entered" in inputs:
        entered = past("past_entered", (rows, destinations), len(network.receiver))
        tables["entered"] = jnp.concatenate([entered, tables["entered"][rows:]])
    return tables, at_steps, by_destination


def _first_state(rules: Rules, frame: Frame, inputs: dict[str, Array]) -> State:
    network, dtype = frame.network, inputs["demand"].dtype

    def held(name: str, slots: Array, field: str, kept: bool) -> tuple[Array, ...]:
        empty = jnp.zeros((len(slots), len(network.exit_of)), dtype)
        return tuple(by_class(network, inputs.get(name, empty), field)) if kept else ()

    tally = jnp.zeros(sum(history.tally_sizes(rules, network)), dtype)
    return State(
        take(inputs["past_counts"], frame.start) if "past_counts" in inputs else tally,
        tally,
        held("past_last_entered", network.receiver, "outlink", history.keeps_destinations(rules)),
        held("past_stock", network.sender, "inlink", rules.routing != "fixed"),
    )


def _remaining(rules: Rules, frame: Frame, state: State, demand: Array) -> Array:
    """Vehicles under way at the end: (links + origins, destinations)."""
    network, clock = frame.network, frame.clock
    on_links, queued = jnp.split(
        take(as_rows(state.stock), network.sender_of), [len(network.length)]
    )
    if state.entered:
        on_links += take(as_rows(state.entered), network.receiver_of)
    elif rules.composition == "cumulative":
        tally = history.unpack(rules, network, state.tally)
        cum_in = take(tally.cum_in, network.receiver_of)
        present = cum_in - take(tally.cum_out, network.sender_of[: len(cum_in)])
        on_links *= divide(present, cum_in, cum_in > EMPTY)[:, None]
    edge = clock.edge[frame.stop]
    queued += links.between((demand[edge - 1], demand[edge]), clock.edge_lag[frame.stop])
    return not_negative(jnp.concatenate([on_links, queued]))
