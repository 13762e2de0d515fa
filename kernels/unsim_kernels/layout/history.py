"""The append-only history of a run, and where each curve lies in it.

The table `counts` is flat: one `Tally` per step, then the origins' cumulative demand at each step,
then the same at each demand edge. The table `entered` has a row of destinations for each step and
receiver slot (under FIFO only), then one for each demand edge and origin. Entry 0 of both is zero.
The table `memory` holds what the routing rule remembers before each route update, and
`model.given` describes the table `routed`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.rows import add_rows
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.links import Curves
from unsim_kernels.model.traffic import Ends, Reader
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


class State(NamedTuple):
    """What a step changes. The last two hold one array per node class."""

    tally: Array  # a flat `Tally`
    rounding: Array  # what the tally's last sums rounded away
    entered: tuple[Array, ...]  # (n, O, destinations) cumulative inflow, under FIFO only
    stock: tuple[Array, ...]  # (n, I, destinations): see `composition`


class Layout(NamedTuple):
    upstream: Curves  # by sender: what has entered it, by step
    downstream: Curves  # by receiver: what has left it, by step
    fifo_total: Curves  # by sender: as `upstream`, but by demand edge for an origin
    fifo_rows: Curves  # the same in `entered`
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


def turned_at(settings: Settings, network: Network, step: Array) -> Array:
    """Where the count of each turn slot at `step` lies in `counts`."""
    *others, turns = tally_sizes(settings, network)
    column = sum(others) + jnp.arange(turns, dtype=jnp.int32)
    return Curves(column, jnp.int32(sum(others) + turns)).at(step)


def keeps_destinations(settings: Settings) -> bool:
    return settings.rule.has_destinations and settings.composition == "fifo"


def entered_rows(settings: Settings, network: Network) -> int:
    """Rows of `entered` that the steps fill."""
    return settings.steps * len(network.receiver) * keeps_destinations(settings)


def build_layout(settings: Settings, network: Network) -> Layout:
    links = len(network.length)
    origins = len(network.sender_of) - links
    width = sum(tally_sizes(settings, network))
    origin = jnp.arange(origins, dtype=jnp.int32)

    def by_sender(link_base: Array, link_stride: int, origin_base: int) -> Curves:
        base = jnp.concatenate([link_base, origin_base + origin])
        stride = jnp.concatenate(
            [jnp.full_like(link_base, link_stride), jnp.full_like(origin, origins)]
        )
        return Curves(take_or(base, network.sender, 0), take_or(stride, network.sender, 0))

    stride = jnp.full(links, width, jnp.int32)
    link_out = Curves(len(network.receiver) + network.sender_of[:links], stride)
    kept = int(keeps_destinations(settings))
    return Layout(
        upstream=by_sender(network.receiver_of, width, (settings.steps + 1) * width),
        downstream=Curves(*(take_or(part, network.receiver, 0) for part in link_out)),
        fifo_total=by_sender(network.receiver_of, width, (settings.steps + 1) * (width + origins)),
        fifo_rows=by_sender(
            network.receiver_of * kept,
            len(network.receiver) * kept,
            entered_rows(settings, network),
        ),
        is_origin=(network.sender >= links) & (network.sender < links + origins),
        ends=Ends(
            Curves(network.receiver_of, stride),
            link_out,
            Curves((settings.steps + 1) * width + origin, jnp.full_like(origin, origins)),
            Curves(len(network.receiver) + network.sender_of[links:], jnp.full_like(origin, width)),
        ),
    )


def read(tables: Tables, addresses: Addresses) -> Rows:
    return {name: tuple(take(tables[name], at) for at in addresses[name]) for name in addresses}


def reader(tables: Tables, log: dict[str, list[Array]] | None = None) -> Reader:
    """For code that finds its addresses as it goes. `log` collects them, for `read` and `add`."""

    def rows(name: str, at: Array) -> Array | None:
        if name not in tables:
            return None
        if log is not None:
            log.setdefault(name, []).append(at)
        return take(tables[name], at)

    return rows


def rereader(rows: Rows) -> Reader:
    """Serves the same code `rows`, read at the logged addresses, in the same order."""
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


def write(tables: Tables, state: State, step: Array) -> Tables:
    """Append the state at the start of `step`."""
    tables = write_tally(tables, state.tally, step)
    for part, row in zip(state.entered, _first_rows(state, step), strict=True):
        rows = part.reshape(-1, part.shape[-1])
        tables["entered"] = lax.dynamic_update_slice_in_dim(tables["entered"], rows, row, 0)
    return tables


def collect(tables: Tables, state: State, step: Array) -> State:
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


def _first_rows(state: State, step: Array) -> list[Array]:
    sizes = [math.prod(part.shape[:2]) for part in state.entered]
    return [step * sum(sizes) + sum(sizes[:number]) for number in range(len(sizes))]
