"""The inputs that vary in time, as a row for each step."""

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.clock import Clock, Settings, period_steps, period_weights
from unsim_kernels.layout.history import kept_steps
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import signals
from unsim_kernels.model.parameters import Parameters, by_class
from unsim_kernels.numerics import divide, take, take_often, take_or, with_columns
from unsim_kernels.state.records import State

LIMITS = {"outflow_capacity": "outflow", "inflow_capacity": "inflow", "node_capacity": "node"}

_MOST_FACTOR = 1e3  # a larger cost factor would lose a path's other link costs in rounding


def build_schedules(
    settings: Settings,
    network: Network,
    clock: Clock,
    params: Parameters,
    inputs: dict[str, Array],
    state: State | None = None,
) -> dict[str, Array]:
    """The time-varying inputs that were given, a row for each step (route costs: each block).

    Turns that never change have one row. In a part, each limit also has a table "recent_*", which
    begins with the limits of `state`.
    """
    local = jnp.arange(settings.steps, dtype=jnp.int32)
    steps = _among_periods(settings, clock, local) if settings.part else None
    depth = kept_steps(settings, settings.part.resumes).limits if settings.part else 0
    schedules = {}
    for name in LIMITS:
        earlier = getattr(state, name, None)
        if name not in inputs and earlier is None:
            continue
        slots, ceiling = _slots_and_ceiling(network, params, name)

        def capped(values: Array, slots: Array = slots, ceiling: Array = ceiling) -> Array:
            # The ceiling keeps the mean finite over a step that is partly unlimited.
            values = take_or(values, slots, jnp.inf)
            return jnp.where(values > ceiling[:, None], ceiling[:, None], values)

        values = capped(inputs[name] * settings.dt) if name in inputs else ceiling[:, None]
        rows = schedules[LIMITS[name]] = _by_step(settings, values, steps)
        if depth:  # before the run began, the first step's limits are taken to have held
            before = rows[:1].repeat(depth, 0)
            if earlier is not None:
                earlier = capped(with_columns(earlier, depth)).T
                before = jnp.where(earlier < 0, before, earlier)
            schedules[f"recent_{LIMITS[name]}"] = jnp.concatenate([before, rows])
    if network.junctions.signals:
        schedules["green"] = green_from(settings, network, inputs, clock.first)
    schedules |= route_prices(settings, inputs, _among_periods(settings, clock, clock.route_step))
    if network.routes:
        schedules["turns"] = network.routes.even[None]
    elif not settings.rule.has_destinations:
        parts = []
        for group in network.classes:
            fraction = take_or(inputs["turning_fraction"], group.turn, 0)
            total = fraction.sum(1, keepdims=True)
            parts.append(divide(fraction, total, total > 0).reshape(-1, fraction.shape[-1]))
        turns = jnp.concatenate(parts)
        schedules["turns"] = turns.T if turns.shape[1] == 1 else _by_step(settings, turns, steps)
    return schedules


def green_from(
    settings: Settings, network: Network, inputs: dict[str, Array], first: Array | int
) -> Array:
    """`signals.green_by_step` for the run's number of steps, from the scenario's step `first`."""
    assert network.junctions.signals is not None
    steps = jnp.arange(settings.steps + 1, dtype=jnp.int32) + first
    times = steps.astype(inputs["phase_duration"].dtype) * settings.dt
    return signals.green_by_step(network.junctions.signals, inputs, times, settings.dt)


def route_prices(settings: Settings, inputs: dict[str, Array], steps: Array) -> dict[str, Array]:
    """The tolls and cost factors that were given, a row for each of `steps`."""
    given = {name: inputs[name] for name in ("toll", "cost_factor") if name in inputs}
    if "cost_factor" in given:
        given["cost_factor"] = jnp.minimum(given["cost_factor"], _MOST_FACTOR)
    return {name: _by_step(settings, values, steps) for name, values in given.items()}


def limits_by_row(network: Network, name: str, table: Array) -> Array:
    """A limit's table by link or node, as a `State` holds it: (rows, steps)."""
    if name == "node_capacity":
        slots = jnp.argsort(jnp.concatenate([group.node for group in network.classes]))
    elif name == "inflow_capacity":
        slots = network.receiver_of
    else:
        slots = network.sender_of[: len(network.length)]
    return take(table.T, slots)


def _slots_and_ceiling(network: Network, params: Parameters, name: str) -> tuple[Array, Array]:
    capacity = params.sending.flow[-1]
    if name == "outflow_capacity":
        return jnp.minimum(network.sender, len(network.length)), capacity
    if name == "inflow_capacity":
        return network.receiver, params.receiving.flow[-1]
    widths = jnp.concatenate([part.sum(1) for part in by_class(network, capacity, "inlink")])
    return jnp.concatenate([group.node for group in network.classes]), widths


def _among_periods(settings: Settings, clock: Clock, steps: Array) -> Array:
    """The run's `steps`, counted from the start of the inputs' first period."""
    if settings.part is None:
        return steps
    first = 0 if settings.part.own_periods else clock.first
    return (first + steps).clip(0, period_steps(settings) - 1)


def _by_step(settings: Settings, values: Array, steps: Array | None) -> Array:
    if values.shape[1] == 1:
        return jnp.broadcast_to(
            values.T, (settings.steps if steps is None else len(steps), len(values))
        )
    period, share = map(jnp.asarray, period_weights(settings, values.shape[1]))
    if steps is not None:
        period, share = period[:, steps], share[:, steps]
    return (take_often(values.T, period) * share.astype(values.dtype)[..., None]).sum(0)
