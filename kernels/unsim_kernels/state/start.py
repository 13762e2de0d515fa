"""The state at time 0 of a run that starts from traffic, under that run's own diagrams."""

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.schedules import LIMITS
from unsim_kernels.numerics import with_columns
from unsim_kernels.state.records import Start, State


def init(settings: Settings, network: Network, params: Parameters, start: Start) -> State:
    """Build the state whose curves reach `settings.part.lead` steps back and end at `start`."""
    assert settings.part is not None
    entered, left, is_hasty = _curves(start, params, settings.dt, settings.part.lead + 1)
    # The counts are shifted to start at 0, since the margins of ties scale with a count's size.
    zero = lax.stop_gradient(left[:, :1])
    origins = len(network.sender_of) - len(network.length)
    gone = jnp.where(start.waiting[:, :1] < 0, start.waiting[:, :1], 0)
    by_pair = jnp.concatenate([gone, start.waiting], 1) - gone

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, entered.dtype)

    wanted = zeros(origins, by_pair.shape[1]).at[network.od_origin].add(by_pair)
    state = State(
        entered=entered - zero,
        left=left - zero,
        wanted=wanted[:, -1:],
        departed=zeros(origins, 1).at[network.od_origin].add(-gone),
        arrived=zeros(len(network.exit_of), 1),
        turned=zeros(len(network.turn_of), 1) if history.counts_turns(settings) else None,
        rounding=zeros(1, sum(history.tally_sizes(settings, network))),
        lag=zeros(len(entered), 1),
        **limits_of(start, settings.dt),
    )
    if not settings.rule.has_destinations:
        return state

    def by_destination(values: Array) -> Array:
        blank = zeros(origins, len(network.exit_of), values.shape[1])
        return blank.at[network.od_origin, network.od_destination].add(values).swapaxes(1, 2)

    order = jnp.where(is_hasty[..., None], 0, _by_destination(start, entered))
    # One more row stands for all vehicles that entered before the curves begin.
    oldest = order[:, :1] - start.mix[:, None] * state.entered[:, :1, None]
    on_links = jnp.concatenate([oldest, order], 1) - oldest
    counts = jnp.pad(state.entered, [(0, 0), (1, 0)])
    if not history.keeps_destinations(settings):
        on_links, counts = jnp.zeros_like(on_links[:, :1]), counts[:, -1:]
    queues = on_links, by_destination(by_pair)
    depth = jnp.concatenate([zeros(len(x), 1) + (x.shape[1] - 1) for x in queues])
    return state._replace(
        depth=depth,
        queue=jnp.concatenate([lax.collapse(x, 0, 2) for x in queues]),
        queue_count=jnp.concatenate([counts.ravel(), wanted.ravel()])[:, None],
        front=zeros(len(depth), 2),
        held=jnp.concatenate([order[:, -1], by_destination(start.waiting[:, -1:])[:, 0]]),
    )


def limits_of(start: Start, dt: float) -> dict[str, Array]:
    """The start's limits as a `State` holds them."""
    return {
        name: jnp.where((start.known > 0) & ~jnp.isnan(limit), limit * dt, -1)
        for name in LIMITS
        if (limit := getattr(start, name)) is not None
    }


def _curves(start: Start, params: Parameters, dt: float, columns: int) -> tuple[Array, ...]:
    """Extend each link's inflow and outflow counts back in time, and mask the raised inflows."""
    entered, left = with_columns(start.entered, columns), with_columns(start.left, columns)
    vehicles, flow = entered[:, 0] - left[:, 0], start.flow[:, 0] * dt
    for sign, side in ((1, params.forward), (-1, params.backward)):
        for lag, offset in zip(side.lag, side.offset, strict=True):
            flow = jnp.minimum(flow, (offset + sign * vehicles) / lag)  # the diagram's flow
    age = jnp.arange(columns - 1, -1, -1, dtype=flow.dtype)[None]
    earlier = jnp.where(flow < 0, 0, flow)[:, None] * jnp.maximum(age - start.known, 0)
    entered, left = entered - earlier, left - earlier

    # If the speed is lower than in the history, some vehicles would have left before reaching the
    # exit. Such a link's past inflow counts are raised to at least the outflow count at time 0.
    lag, offset, past, size = lax.stop_gradient((*params.forward[:2], entered, -left[:, 0]))
    weight = jnp.maximum(1 - abs(age[None] + 1 - lag[..., None]), 0)
    noise = (1e-9 if flow.dtype == jnp.float64 else 5e-4) + 2 * jnp.finfo(flow.dtype).eps * size
    is_slow = ((weight * past[None]).sum(-1) + offset < -noise[None]).any(0)
    is_hasty = is_slow[:, None] & (entered < 0)
    return jnp.where(is_hasty, 0, entered), left, is_hasty


def _by_destination(start: Start, entered: Array) -> Array:
    """Split `entered`, the start's extended curve, into (links, columns, destinations)."""
    links, columns = entered.shape
    order = start.order.reshape(links, -1, start.order.shape[1])
    stored = with_columns(start.entered[:, -order.shape[1] :], columns)
    return with_columns(order, columns) - start.mix[:, None] * (stored - entered)[..., None]
