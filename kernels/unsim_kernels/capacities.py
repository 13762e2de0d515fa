"""The capacity of each lane group and movement in a finished run: its flow under a queue."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import control
from unsim_kernels.model.parameters import build_parameters
from unsim_kernels.model.schedules import build_schedules
from unsim_kernels.numerics import divide, take

_SOME = 1e-6  # vehicles added to every turn, so that an unused lane group has equal turning shares


def replay_capacities(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: dict[str, Array],
    derivative: str = "plain",
) -> dict[str, Array]:
    """Return junction capacities in veh/s, as sums over the steps with the input "weights".

    The call is that of `replay_routes`, plus the inputs "cum_turn" and "weights", (intervals,
    steps). The output "group", (groups, intervals), assumes the run's turning fractions. The output
    "movement", (movements, intervals), assumes that each movement has its lane group to itself.
    """
    params = build_parameters(network, inputs, settings.apex, settings.dt, [])
    tables = build_schedules(settings, network, clock, params, inputs)
    moves, slots = network.junctions.movements, network.movement_slots
    capacity, weights, turned = params.sending.flow[-1], inputs["weights"], inputs["cum_turn"]

    def at(step: Array) -> tuple[Array, Array]:
        most = tables["outflow"][step] if "outflow" in tables else capacity
        if moves is None or slots is None:
            return most, most[:0]
        flow, row = None, tables["green"][step] if "green" in tables else None
        if settings.gap_steps:
            passed = turned[:, step] - turned[:, jnp.maximum(step - settings.gap_steps, 0)]
            flow = take(passed, moves.turn) / (settings.gap_steps * settings.dt)
        shown, rate = control.rates(moves, row, flow)
        mix = take(turned[:, -1], moves.turn) + _SOME
        mix /= take(jnp.zeros_like(capacity).at[slots.sender].add(mix), slots.sender)
        needed, green = control.work(moves, slots, shown, rate, mix)
        group = jnp.where(slots.is_held, divide(capacity, needed, green > control.DARK), capacity)
        alone = take(capacity, slots.sender) * moves.lanes * rate
        return jnp.minimum(group, most), jnp.minimum(alone, take(most, slots.sender))

    @jax.checkpoint
    def add(totals: Any, step: Array) -> tuple[Any, None]:
        parts = (x[:, None] * weights[:, step] / settings.dt for x in at(step))
        return tuple(map(jnp.add, totals, parts)), None

    sizes = len(capacity), 0 if moves is None else len(moves.group)
    zeros = tuple(jnp.zeros((size, len(weights)), capacity.dtype) for size in sizes)
    (group, movement), _ = lax.scan(add, zeros, jnp.arange(weights.shape[1], dtype=jnp.int32))
    outputs = {"group": take(group, network.sender_of[: len(network.length)])}
    return outputs if moves is None else outputs | {"movement": movement}
