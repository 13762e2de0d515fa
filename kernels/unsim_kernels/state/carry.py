"""From a state into the history of a part, and from that history to the next state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Carried, Tables
from unsim_kernels.layout.rows import apart
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import composition, links
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.schedules import LIMITS, limits_by_row
from unsim_kernels.model.step import Frame
from unsim_kernels.numerics import EMPTY, rounding_of, take, take_or, with_columns
from unsim_kernels.state import speeds
from unsim_kernels.state.records import State
from unsim_kernels.updates import count_blocks

CURVES = ("entered", "left", "wanted", "departed", "arrived", "turned")


def curves_of(settings: Settings, network: Network, tallies: Array) -> State:
    """Read the `CURVES`, except for the demand `wanted`, from rows of the table `counts`."""
    tally, link_count = history.unpack(settings, network, tallies.T), len(network.length)
    return State(
        entered=take(tally.cum_in, network.receiver_of),
        left=take(tally.cum_out, network.sender_of[:link_count]),
        departed=take(tally.cum_out, network.sender_of[link_count:]),
        arrived=take(tally.arrived, network.exit_of),
        turned=take(tally.turned, network.turn_of) if history.counts_turns(settings) else None,
    )


def tallies_of(network: Network, curves: State) -> Array:
    """The inverse of `curves_of`, and so its transpose."""
    destination = jnp.concatenate([group.destination for group in network.classes])
    parts = [
        take_or(curves.entered, network.receiver, 0),
        take_or(jnp.concatenate([curves.left, curves.departed]), network.sender, 0),
        take_or(curves.arrived, jnp.where(destination < 0, len(curves.arrived), destination), 0),
    ]
    if curves.turned is not None:
        slots = jnp.concatenate([group.turn.ravel() for group in network.classes])
        parts.append(take_or(curves.turned, slots, 0))
    return jnp.concatenate(parts).T


# JAX would transpose each gather into a scatter, which on a CPU takes ten times as long.
curves_reversible = jax.custom_vjp(curves_of, nondiff_argnums=(0,))
curves_reversible.defvjp(
    lambda settings, network, tallies: (curves_of(settings, network, tallies), network),
    lambda settings, network, d_curves: (None, apart(tallies_of, network, d_curves)),
)


def first_tally(network: Network, state: State) -> Array:
    """The state's present counts in their slots."""
    now = State(**{name: getattr(state, name) for name in CURVES})
    return tallies_of(network, jax.tree.map(lambda curve: curve[:, -1:], now))[0]


def past_counts(settings: Settings, state: State) -> list[Array]:
    """The state's curves as the tail of the table `counts`, in `history.build_layout`'s order."""
    assert settings.part is not None
    steps = _depths(settings, settings.part.resumes)
    curves = [
        with_columns(getattr(state, name), steps[name] + 1)
        for name in ("entered", "left", "wanted", "departed", "turned")
        if getattr(state, name) is not None
    ]
    parts = [jnp.zeros(1, state.entered.dtype), *curves, state.queue_count]
    return [part.ravel() for part in parts if part is not None]


def carried(network: Network, state: State) -> Carried:
    if state.held is None:
        return Carried(state.rounding[0])
    held, front = (take_or(x, network.sender, 0) for x in (state.held, state.front))
    return Carried(state.rounding[0], held, front, state.queue)


def joined(settings: Settings, state: State, curves: State) -> State:
    """Join the past `CURVES` of `state`, as far as the next state keeps them, to the part's own."""
    assert settings.part is not None
    steps = _depths(settings, settings.part.from_zero)
    return State(
        **{
            name: jnp.concatenate([with_columns(old, steps[name] + 1)[:, :-1], new], 1)
            for name in CURVES
            if (old := getattr(state, name)) is not None
            for new in [getattr(curves, name)]
        }
    )


def next_state(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    state: State,
    curves: State,
    ends: Carried,
    cuts: State,
    pick: Callable[[Array, Array], Array],
) -> State:
    """Build the state after the part that began with `state`. `curves` comes from `joined`.

    `cuts` is empty, or holds the `records.CUTS` that the result must have. `pick` gathers rows.
    """
    assert settings.part is not None
    network, stop, is_full = frame.network, frame.stop, settings.part.is_full

    def at_stop(values: Array) -> Array:
        if is_full:
            return values[:, settings.steps :]
        return lax.dynamic_slice_in_dim(values, stop, values.shape[1] - settings.steps, 1)

    found = {name: at_stop(x) for name in CURVES if (x := getattr(curves, name)) is not None}
    steps = history.kept_steps(settings, settings.part.from_zero).limits
    for name, table in LIMITS.items():
        if f"recent_{table}" in tables:
            limits = limits_by_row(network, name, tables[f"recent_{table}"])
            found[name] = at_stop(with_columns(limits, steps + settings.steps))
    after = State(**found, rounding=ends.rounding[None], lag=params.forward.lag[0][:, None])
    if settings.part.shifts:
        after = after._replace(shift=speeds.later(state.shift, stop))
    if ends.held is None:
        return after
    last = frame.clock.update[count_blocks(frame) - 1]
    after = after._replace(memory=tables["memory"][last + 1])
    after = after._replace(depth=cuts.depth)
    after = _with_queues(settings, frame, params, tables["counts"], after, ends, pick)
    if cuts.front is None:
        return after
    behind = under_way(network, after._replace(front=cuts.front, held=0))
    return after._replace(front=cuts.front, held=under_way(network, after) - behind)


def under_way(network: Network, state: State) -> Array:
    """By destination, the vehicles in each queue of `state`."""
    depth = state.depth[:, 0].astype(jnp.int32)
    ahead = history.at_front(network, depth, state.queue, take_or(state.front, network.sender, 0))
    behind = take(state.queue, history.queue_ends(depth)) - take(ahead, network.sender_of)
    return state.held + behind


def _with_queues(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    counts: Array,
    state: State,
    ends: Carried,
    pick: Callable[[Array, Array], Array],
) -> State:
    """Add each queue's rows to `state`, as far as `settings.part.rows` has room for them."""
    assert settings.part and ends.held is not None and ends.front is not None
    assert ends.entered is not None
    network, layout = frame.network, frame.layout
    totals, rows = (
        x.each(lambda part: take(part, network.sender_of))
        for x in (layout.fifo_total, layout.fifo_rows)
    )
    front, is_origin = (
        take(ends.front, network.sender_of),
        take(layout.is_origin, network.sender_of),
    )
    now = jnp.where(is_origin, frame.clock.edge[frame.stop], frame.stop)
    in_order = is_origin | history.keeps_destinations(settings)

    left = lax.stop_gradient(jnp.concatenate([state.left[:, -1], state.departed[:, -1]]))
    first_vehicle = left + 2 * rounding_of(left) + EMPTY
    came, _ = composition.find_front(
        totals, lax.stop_gradient(counts), first_vehicle, in_order, now
    )
    lag = params.forward.lag[-1] + (0 if state.shift is None else state.shift[:, 0])
    # Even an empty link keeps a free-flow time of rows, since a first vehicle's gradient uses them.
    depth = jnp.maximum(now - came, jnp.pad(links.whole(lag), (0, len(now) - len(lag))))
    depth = jnp.maximum(depth, -front[:, 0].astype(jnp.int32)) + 1
    depth = jnp.where(in_order, jnp.minimum(depth, now - totals.oldest), 0)
    depth = depth if state.depth is None else state.depth[:, 0].astype(jnp.int32)

    last = history.queue_ends(depth)
    row = jnp.arange(settings.part.rows, dtype=jnp.int32)
    begins = jnp.zeros_like(row).at[last[:-1] + 1].add(1, mode="drop", unique_indices=True)
    owner = jnp.cumsum(begins, dtype=jnp.int32)
    time = take(now, owner) + jnp.minimum(row - take(last, owner), 0)

    def gathered(table: Array, curves: links.Curves) -> Array:
        return pick(table, curves.each(lambda part: take(part, owner)).at(time))

    return state._replace(
        depth=depth[:, None].astype(front.dtype),
        queue=gathered(ends.entered, rows),
        queue_count=gathered(counts[:, None], totals),
        front=front,
        held=take(ends.held, network.sender_of),
    )


def _depths(settings: Settings, from_zero: bool) -> dict[str, int]:
    kept = history.kept_steps(settings, from_zero)
    depths = kept.links, kept.links, kept.others, kept.others, kept.others, kept.turns
    return dict(zip(CURVES, depths, strict=True))
