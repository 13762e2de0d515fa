"""The append-only history of a run, and where each curve lies in it.

The table `counts` is flat: one `Tally` per step, then the origins' cumulative demand at each step,
then that demand at each demand edge. The table `entered` holds cumulative inflow by destination: a
row for each step and receiver slot (under FIFO only), then one for each demand edge and origin. In
a run from an empty network, entry 0 of both tables is zero. In a run from a `State`, both tables
end with a zero and then that state's curves and queues. The table `memory` holds the routing rule's
memory before each route update, and `model.given` describes the table `routed`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.rows import add_rows
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.links import Curves, between
from unsim_kernels.model.traffic import Ends, Reader, recent_steps
from unsim_kernels.numerics import take, take_or

Tables = dict[str, Array]
Addresses = dict[str, tuple[Array, ...]]
Rows = dict[str, tuple[Array, ...]]


class Tally(NamedTuple):
    """Cumulative counts at one time."""

    cum_in: Array  # (receivers,)
    cum_out: Array  # (senders,)
    arrived: Array  # (nodes,)
    turned: Array  # (turn slots,) or empty


class Present(NamedTuple):
    """The values that a step changes. `entered` and `stock` hold one array per node class."""

    tally: Array  # a flat `Tally`
    rounding: Array  # the compensation term of the tally's Kahan sums
    entered: tuple[Array, ...]  # (n, O, destinations) cumulative inflow, under FIFO only
    stock: tuple[Array, ...]  # (n, I, destinations): see `composition`


class Carried(NamedTuple):
    """What a run takes from a state and leaves to the next, besides the counts."""

    rounding: Array
    held: Array | None = None  # (senders, destinations) as `State.held`
    front: Array | None = None  # (senders, 2) as `State.front`
    entered: Array | None = None  # `State.queue` on input, and the whole table `entered` on output


class Depths(NamedTuple):
    """How many past steps a state holds of each kind of curve."""

    links: int
    others: int  # at origins and destinations
    turns: int
    limits: int


class Layout(NamedTuple):
    upstream: Curves  # by sender: its cumulative inflow, by step
    downstream: Curves  # by receiver: its cumulative outflow, by step
    entering: Curves  # by receiver: its cumulative inflow, by step
    turned: Curves  # by turn slot
    fifo_total: Curves  # by sender: as `upstream`, but by demand edge for an origin
    fifo_rows: Curves  # by sender: as `fifo_total`, but rows of the table `entered`
    is_origin: Array  # (senders,)
    ends: Ends


def tally_sizes(settings: Settings, network: Network) -> list[int]:
    turns = sum(math.prod(group.turn.shape) for group in network.classes)
    nodes = sum(len(group.node) for group in network.classes)
    return [len(network.receiver), len(network.sender), nodes, turns * counts_turns(settings)]


def counts_turns(settings: Settings) -> bool:
    return settings.record_turns or settings.rule.has_routes or settings.gap_steps > 0


def unpack(settings: Settings, network: Network, tally: Array) -> Tally:
    return Tally(*lax.split(tally, tally_sizes(settings, network)))


def keeps_destinations(settings: Settings) -> bool:
    return settings.rule.has_destinations and settings.composition == "fifo"


def entered_rows(settings: Settings, network: Network) -> int:
    """The number of rows of `entered` that the steps fill. A part also keeps its final rows."""
    times = settings.steps + (settings.part is not None)
    return times * len(network.receiver) * keeps_destinations(settings)


def kept_steps(settings: Settings, from_zero: bool) -> Depths:
    """The depths of a state's curves. With `from_zero`, the curves reach back to time 0."""
    assert settings.part is not None
    steps = settings.steps * from_zero
    limits = (recent_steps(settings.dt) + steps) * settings.rule.reacts
    return Depths(settings.part.lead + steps, steps, max(settings.gap_steps, steps), limits)


def build_layout(settings: Settings, network: Network, clock: Clock, depth: Array | None) -> Layout:
    """Locate every curve in the tables. For a part, `depth` is `State.depth` as integers."""
    links, receivers = len(network.length), len(network.receiver)
    origins, sizes = len(network.sender_of) - links, tally_sizes(settings, network)
    width, edges, part = sum(sizes), len(clock.cut), settings.part
    by_step, by_edge = (settings.steps + 1) * width, (settings.steps + 1) * (width + origins)
    origin, turn = (jnp.arange(count, dtype=jnp.int32) for count in (origins, sizes[3]))
    zero = by_edge + edges * origins if part else 0
    kept = kept_steps(settings, part.resumes) if part else Depths(0, 0, 0, 0)
    free = zero + 1

    def curves(base: Array, stride: int, steps: int) -> Curves:
        nonlocal free
        found = Curves(base, jnp.full_like(base, stride))
        if not part:
            return found
        past = free + steps + (steps + 1) * jnp.arange(len(base), dtype=jnp.int32)
        free += len(base) * (steps + 1)
        return found._replace(past=past, depth=jnp.full_like(base, steps))

    # The order of these calls sets the order of the curves' values before time 0 in `counts`.
    link_in = curves(network.receiver_of, width, kept.links)
    link_out = curves(receivers + network.sender_of[:links], width, kept.links)
    origin_in = curves(by_step + origin, origins, kept.others)
    origin_out = curves(receivers + network.sender_of[links:], width, kept.others)
    turned = Curves(sum(sizes[:3]) + turn, jnp.full_like(turn, width))
    if part and sizes[3]:
        own = curves(network.turn_of, 0, kept.turns)
        slots = jnp.concatenate([group.turn.ravel() for group in network.classes])
        turned = turned._replace(**_past_of(_in_slots(own, slots, zero)))

    fifo, rows = keeps_destinations(settings), entered_rows(settings, network)
    no_row = rows + edges * origins if part else 0
    totals = _joined(
        Curves(link_in.base, link_in.stride), Curves(by_edge + origin, origin_in.stride)
    )
    entered = _joined(
        Curves(
            network.receiver_of if fifo else jnp.full_like(link_in.base, no_row),
            jnp.full_like(link_in.base, receivers * fifo),
        ),
        Curves(rows + origin, origin_in.stride),
    )
    if depth is not None:
        last = queue_ends(depth)
        totals = totals._replace(past=free + last, depth=depth)
        entered = entered._replace(past=no_row + 1 + last, depth=depth)
    limits = limit_rows(kept.limits) if part else None
    return Layout(
        upstream=_in_slots(_joined(link_in, origin_in), network.sender, zero),
        downstream=_in_slots(link_out, network.receiver, zero),
        entering=_in_slots(link_in, network.receiver, zero),
        turned=turned,
        fifo_total=_in_slots(totals, network.sender, zero),
        fifo_rows=_in_slots(entered, network.sender, no_row),
        is_origin=(network.sender >= links) & (network.sender < links + origins),
        ends=Ends(link_in, link_out, origin_in, origin_out, limits),
    )


def limit_rows(depth: int) -> Curves:
    """The rows of the tables "recent_*", which begin `depth` steps before the run."""
    return Curves(*map(jnp.int32, (depth, 1, depth, depth)))


def queue_ends(depth: Array) -> Array:
    """The last row of each link and origin in `State.queue`."""
    return jnp.cumsum(depth + 1, dtype=jnp.int32) - 1


def last_entered(network: Network, depth: Array | None, before: Carried) -> tuple[Array, Array]:
    """The cumulative inflow by destination of each receiver, and of each origin's queue."""
    assert depth is not None and before.entered is not None
    on_links, at_origins = jnp.split(take(before.entered, queue_ends(depth)), [len(network.length)])
    return take_or(on_links, network.receiver, 0), at_origins


def at_front(network: Network, depth: Array | None, queue: Array, front: Array) -> Array:
    """Each sender's cumulative inflow by destination at its `front` in a state's `queue`."""
    assert depth is not None
    last, steps = (take_or(x, network.sender, 0) for x in (queue_ends(depth), depth))
    edge = front[:, 0].astype(jnp.int32)
    pair = take(queue, last + jnp.maximum(jnp.stack([edge - 1, edge]), -steps))
    is_sender = network.sender < len(depth)
    return jnp.where(is_sender[:, None], between(pair, lax.stop_gradient(front[:, 1:])), 0)


def after_state(by_step: Array, demand: Array, queue: Array) -> Array:
    """Join the table `entered` of a run from a state: steps, demand, a zero row, and `queue`."""
    return jnp.concatenate([by_step, lax.collapse(demand, 0, 2), jnp.zeros_like(queue[:1]), queue])


def _joined(first: Curves, second: Curves) -> Curves:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _in_slots(curves: Curves, slots: Array, zero: int) -> Curves:
    """Put `curves` in slot order. A padding slot reads the address `zero` at all times."""
    fills = (zero, 0, None, None) if curves.past is None else (zero, 0, zero, 0)
    return jax.tree.map(lambda part, fill: take_or(part, slots, fill), curves, Curves(*fills))


def _past_of(curves: Curves) -> dict[str, Any]:
    return {"past": curves.past, "depth": curves.depth}


def read(tables: Tables, addresses: Addresses) -> Rows:
    return {name: tuple(take(tables[name], at) for at in addresses[name]) for name in addresses}


def reader(tables: Tables, log: dict[str, list[Array]] | None = None) -> Reader:
    """Make a `Reader` of `tables`. `log` collects the addresses it reads, for `read` and `add`."""

    def rows(name: str, at: Array) -> Array | None:
        if name not in tables:
            return None
        if log is not None:
            log.setdefault(name, []).append(at)
        return take(tables[name], at)

    return rows


def rereader(rows: Rows) -> Reader:
    """Make a `Reader` that returns `rows`, read earlier at the logged addresses, in order."""
    rest = {name: iter(parts) for name, parts in rows.items()}
    return lambda name, _: next(rest[name]) if name in rest else None


def add(tables: Tables, addresses: Addresses, rows: Rows) -> Tables:
    """The transpose of `read`, in place."""
    tables = dict(tables)
    for name in addresses:
        for at, values in zip(addresses[name], rows[name], strict=True):
            if name == "entered" and at.size:
                tables[name] = add_rows(tables[name], at.ravel(), values.reshape(at.size, -1))
                continue
            tables[name] = (
                tables[name]
                .at[at]
                .add(values, mode="promise_in_bounds", wrap_negative_indices=False)
            )
    return tables


def write_tally(tables: Tables, tally: Array, step: Array) -> Tables:
    return {
        **tables,
        "counts": lax.dynamic_update_slice(tables["counts"], tally, [step * len(tally)]),
    }


def read_tally(tables: Tables, like: Array, step: Array) -> Array:
    return lax.dynamic_slice(tables["counts"], [step * len(like)], like.shape)


def write(tables: Tables, state: Present, step: Array) -> Tables:
    """Append the state at the start of `step`."""
    tables = write_tally(tables, state.tally, step)
    for part, row in zip(state.entered, _first_rows(state, step), strict=True):
        rows = part.reshape(-1, part.shape[-1])
        tables["entered"] = lax.dynamic_update_slice_in_dim(tables["entered"], rows, row, 0)
    return tables


def collect(tables: Tables, state: Present, step: Array) -> Present:
    """The transpose of `write`: add the adjoint of the rows of `step` to that of the state."""
    entered = tuple(
        part
        + lax.dynamic_slice_in_dim(tables["entered"], row, math.prod(part.shape[:2])).reshape(
            part.shape
        )
        for part, row in zip(state.entered, _first_rows(state, step), strict=True)
    )
    return state._replace(
        tally=state.tally + read_tally(tables, state.tally, step), entered=entered
    )


def _first_rows(state: Present, step: Array) -> list[Array]:
    sizes = [math.prod(part.shape[:2]) for part in state.entered]
    return [step * sum(sizes) + sum(sizes[:number]) for number in range(len(sizes))]
