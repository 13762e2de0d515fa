"""Between a saved state, which is cumulative, and the library, which keeps each step's own flow."""

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.clock import Settings
from unsim_kernels.model.parameters import Parameters, accumulate
from unsim_kernels.model.step import Frame
from unsim_kernels.native import operations, sweep
from unsim_kernels.native.library import Arrays
from unsim_kernels.numerics import take_or


def run(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Arrays,
    volumes: Array | None,
    past: Arrays,
) -> tuple[Arrays, Array | None, Arrays]:
    """As `sweep.run` of the JAX form."""
    if volumes is None:
        return sweep.swept(settings, frame, params, tables, {})[0], None, {}
    network, destinations = frame.network, volumes.shape[-1]
    shape = settings.steps, len(network.receiver), destinations
    step = jnp.arange(settings.steps, dtype=jnp.int32)[:, None, None]
    keeps_links = operations.keeps_links(settings)

    flows, entered = {"volumes": volumes}, jnp.zeros((), volumes.dtype)
    last = past.get("past_last_entered", entered)
    if "shares" in tables:
        tables, flows["shares"] = (
            {k: x for k, x in tables.items() if k != "shares"},
            tables["shares"],
        )
    if "past_entered" in past:
        entered = past["past_entered"].reshape(shape)
    if keeps_links:
        entered = jnp.where(step < frame.start, entered, jnp.broadcast_to(last, shape))
        flows["inflows"] = jnp.diff(entered, axis=0, append=jnp.broadcast_to(last, shape)[:1])
    if "past_stock" in past:
        ahead = _ahead(frame, volumes, past.get("past_last_entered"), frame.start)
        flows["present"] = past["past_stock"] + ahead

    flows = {name: sweep.padded(settings, network, rows) for name, rows in flows.items()}
    tables, ends = sweep.swept(settings, frame, params, tables, flows)
    present, state = ends["remaining"][:, :destinations], {}
    if keeps_links:
        added = accumulate(jnp.where(step < frame.start, 0, ends["inflows"][..., :destinations]))
        entered = jnp.where(step < frame.stop, entered + added[:-1], 0)
        state["past_entered"] = entered.reshape(-1, destinations)
        state["past_last_entered"] = last + added[-1]
    if settings.resumable:
        ahead = _ahead(frame, volumes, state.get("past_last_entered"), frame.stop)
        state["past_stock"] = present - ahead
    return tables, present, state


def _ahead(frame: Frame, volumes: Array, entered: Array | None, step: Array) -> Array:
    """By sender, all that had entered at `step`, where the stock counts only what has left."""
    network, clock = frame.network, frame.clock
    span = jnp.arange(1, len(volumes) + 1, dtype=jnp.int32)
    edge, lag = clock.edge[step], clock.edge_lag[step].astype(volumes.dtype)
    passed = jnp.where(span == edge, 1 - lag, span < edge)
    links = jnp.zeros((len(network.length), volumes.shape[-1]), volumes.dtype)
    if entered is not None:
        links = take_or(entered, network.receiver_of, 0)
    started = (passed[:, None, None] * volumes).sum(0)
    return take_or(jnp.concatenate([links, started]), network.sender, 0)
