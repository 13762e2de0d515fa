"""The inputs of a run, turned into what a step needs: slot order, steps and vehicles per step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Clock, Settings, period_weights
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import diagrams, links
from unsim_kernels.model.links import Waves
from unsim_kernels.model.traffic import recent_steps
from unsim_kernels.numerics import divide, take, take_or
from unsim_kernels.rules import INPUT_AXES

_NEVER = 1e30  # the offset of a wave that must not bind
_MOST_FACTOR = 1e3  # beyond it, a path's other costs would be lost in the rounding of one


class Parameters(NamedTuple):
    """The differentiable values that hold for the whole run."""

    forward: Waves  # by link
    backward: Waves
    sending: Waves  # by sender slot
    receiving: Waves  # by receiver slot
    priority: Array  # (senders,)
    spillback: Array | None
    stretch: Array  # (links,) s that a step adds to a short link, which route choice leaves out
    routing: dict[str, Array]  # the rule's inputs that do not vary in time


def build_parameters(settings: Settings, network: Network, inputs: dict[str, Array]) -> Parameters:
    forward, backward = links.waves(network.length, inputs, settings.apex, settings.dt)
    origins = len(network.sender_of) - len(network.length)

    def at_origins(values: Array, origin: Array) -> Array:
        return jnp.zeros(origins + 1, values.dtype).at[origin].add(values)[:-1]

    def by_sender(values: Array, origin: Array | float, padding: float) -> Array:
        origin = jnp.broadcast_to(jnp.asarray(origin, values.dtype), (origins, len(values)))
        return take_or(jnp.concatenate([values.T, origin]), network.sender, padding).T

    # An origin queue is a link with no lag, as wide as all the links that leave its node.
    width = at_origins(forward.flow[-1], network.tail_origin)[:, None]
    slower = jnp.where(jnp.arange(len(forward.lag)) > 0, _NEVER, 0)
    priority = inputs["merge_priority"]
    inlinks = at_origins(jnp.ones_like(priority), network.head_origin)
    mean_priority = divide(at_origins(priority, network.head_origin), inlinks, inlinks > 0, 1)
    steady = [
        name for name in settings.rule.inputs if {"K", "periods"}.isdisjoint(INPUT_AXES[name])
    ]
    return Parameters(
        forward,
        backward,
        Waves(
            by_sender(forward.lag, 0, 1),
            by_sender(forward.offset, slower, 0),
            by_sender(forward.flow, width, 0),
        ),
        Waves(
            take_or(backward.lag.T, network.receiver, 1).T,
            take_or(backward.offset.T, network.receiver, 0).T,
            take_or(backward.flow.T, network.receiver, 0).T,
        ),
        by_sender(priority[None], mean_priority[:, None], 1)[0],
        inputs.get("spillback"),
        diagrams.stretch(links.OPS, network.length, inputs, settings.dt),
        {name: inputs[name] for name in steady if name in inputs},
    )


def build_schedules(
    settings: Settings, network: Network, clock: Clock, params: Parameters, inputs: dict[str, Array]
) -> dict[str, Array]:
    """The time-varying inputs that were given, a row for each step (route costs: each block)."""

    def by_step(values: Array, steps: Array | None = None) -> Array:
        period, share = map(jnp.asarray, period_weights(settings, values.shape[1]))
        if steps is not None:
            period, share = period[:, steps], share[:, steps]
        return (take(values.T, period) * share.astype(values.dtype)[..., None]).sum(0)

    def limit(name: str, slots: Array, ceiling: Array) -> Array:
        def capped(values: Array) -> Array:
            # The ceiling keeps the mean finite over a step that is partly unlimited.
            values = take_or(values * settings.dt, slots, jnp.inf)
            return jnp.where(values > ceiling[:, None], ceiling[:, None], values)

        if f"lead_{name}" not in inputs:
            return by_step(capped(inputs[name]))
        # The limits of the last steps before time 0, or NaN where they are not known.
        before = inputs[f"lead_{name}"]
        rows = by_step(capped(inputs.get(name, jnp.full_like(before[:, :1], jnp.inf))))
        before, last = capped(before).T, slice(settings.lead - before.shape[1], settings.lead)
        return rows.at[last].set(jnp.where(jnp.isnan(before), rows[last], before))

    schedules, given = {}, {name.removeprefix("lead_") for name in inputs}
    capacity = params.sending.flow[-1]
    if "outflow_capacity" in given:
        slots = jnp.minimum(network.sender, len(network.length))
        schedules["outflow"] = limit("outflow_capacity", slots, capacity)
    if "inflow_capacity" in given:
        schedules["inflow"] = limit("inflow_capacity", network.receiver, params.receiving.flow[-1])
    if "node_capacity" in given:
        nodes = jnp.concatenate([group.node for group in network.classes])
        widths = jnp.concatenate([part.sum(1) for part in by_class(network, capacity, "inlink")])
        schedules["node"] = limit("node_capacity", nodes, widths)
    if "toll" in inputs:
        schedules["toll"] = by_step(inputs["toll"], clock.route_step)
    if "cost_factor" in inputs:
        factor = jnp.minimum(inputs["cost_factor"], _MOST_FACTOR)
        schedules["cost_factor"] = by_step(factor, clock.route_step)
    if network.routes:
        schedules["turns"] = network.routes.even[None]
    elif not settings.rule.has_destinations:
        parts = []
        for group in network.classes:
            fraction = take_or(inputs["turning_fraction"], group.turn, 0)
            total = fraction.sum(1, keepdims=True)
            parts.append(divide(fraction, total, total > 0).reshape(-1, fraction.shape[-1]))
        schedules["turns"] = by_step(jnp.concatenate(parts))
    return schedules


def last_limits(
    settings: Settings, network: Network, tables: dict[str, Array], stop: Array
) -> dict[str, Array]:
    """By input, the limits before `stop` that a rule averages: (rows, steps), veh/s."""
    count = recent_steps(settings.dt)
    steps = jnp.maximum(stop - jnp.arange(count, 0, -1, dtype=jnp.int32), 0)
    slots = {
        "outflow": network.sender_of[: len(network.length)],
        "inflow": network.receiver_of,
        "node": jnp.argsort(jnp.concatenate([group.node for group in network.classes])),
    }
    return {
        f"{name}_capacity": take(take(tables[name], steps).T, slot) / settings.dt
        if name in tables
        else jnp.full((len(slot), count), jnp.inf, tables["counts"].dtype)
        for name, slot in slots.items()
    }


def by_class(network: Network, values: Array, field: str) -> list[Array]:
    """Cut slot-ordered values into one array per class, shaped like the class's table `field`."""
    tables = [getattr(group, field) for group in network.classes]
    parts = lax.split(values, [table.size for table in tables])
    return [
        part.reshape(table.shape + values.shape[1:])
        for part, table in zip(parts, tables, strict=True)
    ]


def accumulate(volumes: Array) -> Array:
    """Running totals from zero. Summed in order, so a curve stays exactly flat without demand."""
    zero = jnp.zeros(volumes.shape[1:], volumes.dtype)
    _, totals = lax.scan(lambda total, volume: (total + volume,) * 2, zero, volumes)
    return jnp.concatenate([zero[None], totals])
