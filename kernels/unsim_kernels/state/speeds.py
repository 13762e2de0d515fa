"""A free-flow speed that changes between two parts of a run.

Vehicles keep their positions, and continue at the new speed. So a vehicle that reaches the exit `j`
steps after the change has taken the new free-flow time plus `shift[j]` steps. The shift is 0 once
all vehicles that were on the link at the change have reached the exit.
"""

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.slots import Network
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.numerics import take_or
from unsim_kernels.state.records import State


def shift_after(state: State, params: Parameters, columns: int) -> Array:
    """The shift from `state` on, under the speeds of `params`: (links, columns), steps."""
    lag, step = params.forward.lag[0][:, None], jnp.arange(columns, dtype=state.lag.dtype)[None]
    # At the old speed, the same vehicle would have reached the exit after `step * ratio` steps.
    ratio = jnp.where(state.lag > 0, state.lag, lag) / lag
    shift = (lag - step) * (ratio - 1)
    if state.shift is not None:
        old, place = jnp.pad(state.shift, [(0, 0), (0, 1)]), step * ratio
        column = lax.stop_gradient(place).astype(jnp.int32)
        before, after = (
            jnp.take_along_axis(old, jnp.minimum(column + k, old.shape[1] - 1), 1) for k in (0, 1)
        )
        shift += before + (place - jnp.floor(place)) * (after - before)
    return jnp.where(step < lag, jnp.where(shift > step - lag, shift, step - lag), 0)


def lag_table(network: Network, params: Parameters, shift: Array, steps: int) -> Array:
    """The forward lags by time of arrival at the exit: (steps + 1, pieces, senders)."""
    by_time = jnp.pad(shift, [(0, 0), (0, max(steps + 1 - shift.shape[1], 0))])[:, : steps + 1]
    by_slot = take_or(by_time, jnp.minimum(network.sender, len(shift)), 0).T
    lags = params.sending.lag[None] + by_slot[:, None]
    return jnp.where((lags < 1) & (by_slot[:, None] < 0), 1, lags)


def later(shift: Array, steps: Array) -> Array:
    """The shift when `steps` more have passed."""
    columns = shift.shape[1]
    return lax.dynamic_slice_in_dim(jnp.pad(shift, [(0, 0), (0, columns)]), steps, columns, 1)
