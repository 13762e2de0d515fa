"""The inputs that vary in time, as a row for each step."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.clock import Clock, Settings, period_weights
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import signals
from unsim_kernels.model.parameters import Parameters, by_class
from unsim_kernels.model.traffic import recent_steps
from unsim_kernels.numerics import divide, take, take_or

_MOST_FACTOR = 1e3  # beyond it, a path's other costs would be lost in the rounding of one


def build_schedules(
    settings: Settings, network: Network, clock: Clock, params: Parameters, inputs: dict[str, Array]
) -> dict[str, Array]:
    """The time-varying inputs that were given, a row for each step (route costs: each block)."""

    by_step = partial(_by_step, settings)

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
    if plans := network.junctions.signals:
        steps = jnp.arange(settings.steps + 1, dtype=capacity.dtype) - settings.lead
        schedules["green"] = signals.green_by_step(plans, inputs, steps * settings.dt, settings.dt)
    schedules |= route_prices(settings, inputs, clock.route_step)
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


def route_prices(settings: Settings, inputs: dict[str, Array], steps: Array) -> dict[str, Array]:
    """The tolls and cost factors that were given, a row for each of `steps`."""
    given = {name: inputs[name] for name in ("toll", "cost_factor") if name in inputs}
    if "cost_factor" in given:
        given["cost_factor"] = jnp.minimum(given["cost_factor"], _MOST_FACTOR)
    return {name: _by_step(settings, values, steps) for name, values in given.items()}


def _by_step(settings: Settings, values: Array, steps: Array | None = None) -> Array:
    period, share = map(jnp.asarray, period_weights(settings, values.shape[1]))
    if steps is not None:
        period, share = period[:, steps], share[:, steps]
    return (take(values.T, period) * share.astype(values.dtype)[..., None]).sum(0)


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
