"""The scan over time, and its reverse sweep.

The history only grows, so the finished history is the checkpoint of every step. The sweep reads
each step's rows again, differentiates the step's local function, and adds into an adjoint history
in place. Only the stock by destination is not in the history: it is saved once per block of steps
and replayed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import updates
from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings, longest_block
from unsim_kernels.layout.history import Carried, Present, Tables
from unsim_kernels.model import paths, routing, step
from unsim_kernels.model.composition import as_rows
from unsim_kernels.model.parameters import Parameters, accumulate, by_class
from unsim_kernels.model.routing import Shares
from unsim_kernels.model.step import Frame, Recall
from unsim_kernels.numerics import divide, loop, take, take_or
from unsim_kernels.updates import GROWTH, get, put


class Log(NamedTuple):
    """What the sweep needs besides the history."""

    steps: Any  # each step's marks and outcomes
    blocks: Any  # each block's first stock, link costs and shortest costs


def run(
    derivative: str,
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    volumes: Array | None,
    before: Carried | None,
) -> tuple[Tables, Carried]:
    """Run all steps, which fills the table `counts` after its first row.

    `volumes` are the trips by demand span, origin and destination, or `None` without destinations.
    `before` is `None` for an empty network, and the result's `held` is then all vehicles under way.
    """
    network, clock, layout = frame.network, frame.clock, frame.layout
    zeros = jnp.zeros(sum(history.tally_sizes(settings, network)), tables["counts"].dtype)
    rounding = zeros if before is None else before.rounding
    state = Present(history.read_tally(tables, zeros, jnp.int32(0)), rounding, (), ())
    if volumes is not None:
        entered, stock, last = _first_rows(settings, frame, volumes, before)
        tables = tables | {"entered": entered}
        state = state._replace(stock=tuple(by_class(network, stock, "inlink")))
        if history.keeps_destinations(settings):
            state = state._replace(entered=tuple(by_class(network, last, "outlink")))

    if derivative == "sweep":
        tables, state = _swept(settings, frame, params, tables, state)
    else:
        tables, state, _ = _scan(
            settings, frame, params, tables, state, None, derivative == "plain"
        )

    tables = history.write_tally(tables, state.tally, frame.stop)
    if volumes is None:
        return tables, Carried(state.rounding)
    if before is not None:
        tables = history.write(tables, state, frame.stop)
        now = jnp.where(layout.is_origin, clock.edge[frame.stop], frame.stop)
        held = as_rows(state.stock) + take(tables["entered"], layout.fifo_rows.at(now))
        front = jnp.zeros((len(held), 2), held.dtype)
        return tables, Carried(state.rounding, held, front, tables["entered"])
    on_links = jnp.zeros((len(network.length), volumes.shape[-1]), volumes.dtype)
    if state.entered:
        on_links = take(as_rows(state.entered), network.receiver_of)
    ahead = jnp.concatenate([on_links, accumulate(volumes)[-1]])
    return tables, Carried(state.rounding, as_rows(state.stock) + take_or(ahead, network.sender, 0))


def _first_rows(
    settings: Settings, frame: Frame, volumes: Array, before: Carried | None
) -> tuple[Array, Array, Array]:
    """The first table `entered`, each sender's stock, and each receiver's cumulative inflow."""
    network, rows = frame.network, history.entered_rows(settings, frame.network)

    def zeros(count: int) -> Array:
        return jnp.zeros((count, volumes.shape[-1]), volumes.dtype)

    if before is None:
        # Unlike padding, a concatenation would keep history-sized zeros for the gradient.
        entered = jnp.pad(lax.collapse(accumulate(volumes), 0, 2), [(rows, 0), (0, 0)])
        return entered, zeros(len(network.sender)), zeros(len(network.receiver))
    on_links, at_origins = history.last_entered(network, frame.depth, before)
    assert before.entered is not None and before.front is not None and before.held is not None
    entered = history.after_state(zeros(rows), accumulate(volumes, at_origins), before.entered)
    ahead = history.at_front(network, frame.depth, before.entered, before.front)
    return entered, before.held - ahead, on_links


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _swept(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, state: Present
) -> tuple[Tables, Present]:
    """`_scan`, with the reverse sweep as its derivative."""
    return _scan(settings, frame, params, tables, state, None, False)[:2]


def _scan(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    state: Present,
    log: Log | None,
    plain: bool,
) -> tuple[Tables, Present, Log | None]:
    def run_block(block: Array, carry: Any) -> Any:
        tables, state, log = carry
        first, end = _steps_of(frame, block)
        tables = history.write_tally(tables, state.tally, first)
        shares, costs, tables = _route(settings, frame, params, tables, block)
        if log is not None:
            log = log._replace(blocks=put(log.blocks, block, (state.stock, costs)))

        def run_step(time: Array, carry: Any) -> Any:
            tables, state, log = carry
            tables = history.write(tables, state, time)
            state, entry = _step(settings, frame, params, shares, tables, state, time)
            if log is not None:
                log = log._replace(steps=put(log.steps, time, entry))
            return tables, state, log

        most = longest_block(settings) if plain else None
        return loop(first, end, run_step, (tables, state, log), most)

    most = len(frame.clock.route_step) if plain else None
    return loop(jnp.int32(0), updates.count_blocks(frame), run_block, (tables, state, log), most)


@partial(jax.jit, static_argnums=0)
def _route(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, block: Array
) -> tuple[Shares, tuple[Array, ...], Tables]:
    """The block's shares, the link costs and shortest costs that set them, and the next tables."""
    if not settings.rule.has_destinations:
        return (), (), tables
    if "shares" in tables:
        return routing.from_table(frame.network, get(tables["shares"], block)), (), tables
    cost, tables = updates.find_costs(settings, frame, params, tables, block)
    distance = paths.shortest(frame.network.graph, cost, len(frame.network.exit_of))
    shares = routing.choose(settings, frame.network, params, cost, distance)
    return shares, (cost, distance), tables


@partial(jax.jit, static_argnums=0)
def _step(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    shares: Shares,
    tables: Tables,
    state: Present,
    time: Array,
) -> tuple[Present, Any]:
    marks = step.locate(settings, frame, params, tables, state, time)
    rows = history.read(tables, step.addresses(settings, frame, params, tables, marks, time))
    state, report = step.advance(
        settings, frame, marks, time, Recall(), params, shares, rows, state
    )
    return state, (marks, report.outcomes)


def _record(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, state: Present
) -> Any:
    def entries(frame: Frame, params: Parameters, tables: Tables, state: Present) -> Log:
        shares, costs, _ = _route(settings, frame, params, tables, jnp.int32(0))
        _, entry = _step(settings, frame, params, shares, tables, state, jnp.int32(0))
        return Log(entry, (state.stock, costs))

    shapes = jax.eval_shape(entries, frame, params, tables, state)
    log = Log(
        _blank(shapes.steps, settings.steps), _blank(shapes.blocks, len(frame.clock.route_step))
    )
    tables, state, filled = _scan(settings, frame, params, tables, state, log, False)
    assert filled is not None
    return (tables, state), _Past(frame, params, tables, filled)


class _Past(NamedTuple):
    """A finished run."""

    frame: Frame
    params: Parameters
    tables: Tables
    log: Log


class _Adjoint(NamedTuple):
    params: Parameters
    shares: Shares
    tables: Tables
    state: Present


def _sweep(settings: Settings, past: _Past, adjoint: tuple[Tables, Present]) -> Any:
    frame, params, tables, log = past
    # A step only adds to `entered` and its packets are replayed, so `entered` and `stock` can be 0.
    blank = _zeros(adjoint[1])
    blocks = updates.count_blocks(frame)

    def undo_block(count: Array, carry: Any) -> Any:
        d, packets, peak = carry
        block = blocks - 1 - count
        first, end = _steps_of(frame, block)
        stock, costs = get(log.blocks, block)
        shares: Shares = ()
        if costs:
            shares, undo_route = _replay_route(settings, past, block, *costs)
        elif "shares" in tables:
            shares, undo_route = _replay_table(past, block)

        def replay(time: Array, carry: Any) -> Any:
            packets, stock = carry
            held, stock = _replay_step(settings, past, shares, blank._replace(stock=stock), time)
            return put(packets, time - first, held), stock

        def undo_step(count: Array, d: _Adjoint) -> _Adjoint:
            time = end - 1 - count
            return _undo_step(settings, past, shares, blank, get(packets, time - first), time, d)

        if stock:
            packets, _ = lax.fori_loop(first, end, replay, (packets, stock))
        if settings.rule.has_gradient:
            d = d._replace(shares=_zeros(shares))
        d = lax.fori_loop(jnp.int32(0), end - first, undo_step, d)
        if settings.rule.has_gradient:
            # The table's row at `first` was already collected, so it is cleared to receive only the
            # route update's adjoint.
            d = undo_route(d._replace(tables=history.write_tally(d.tables, blank.tally, first)))
            d_tally = d.state.tally + history.read_tally(d.tables, blank.tally, first)
            d = d._replace(state=d.state._replace(tally=d_tally))
        return d, packets, jnp.maximum(peak, _height(d.state.tally))

    start = _Adjoint(_zeros(params), (), *adjoint)
    packets, peak = _blank(blank.stock, longest_block(settings)), jnp.zeros((), blank.tally.dtype)
    carry = start, packets, peak
    d, _, peak = lax.fori_loop(jnp.int32(0), blocks, undo_block, carry)
    if GROWTH in tables:
        d.tables[GROWTH] = _growth(settings, peak, start.tables["counts"], start.state.tally)
    # The first row's adjoint is already in `d.state`, so it is cleared to avoid counting it twice.
    return None, d.params, history.write_tally(d.tables, blank.tally, jnp.int32(0)), d.state


def _replay_route(
    settings: Settings, past: _Past, block: Array, cost: Array, distance: Array
) -> tuple[Shares, Callable[[_Adjoint], _Adjoint]]:
    """A past block's shares, and the function that propagates their adjoint."""
    frame, params, tables, _ = past
    choose = partial(routing.choose, settings, frame.network, distance=distance)
    shares, undo = jax.vjp(choose, params, cost)

    def undo_route(d: _Adjoint) -> _Adjoint:
        gain, d_cost = undo(d.shares)
        d_params, d_tables = updates.undo_costs(
            settings, frame, params, tables, block, d_cost, _sum(d.params, gain), d.tables
        )
        return _Adjoint(d_params, (), d_tables, d.state)

    return shares, undo_route


def _replay_table(past: _Past, block: Array) -> tuple[Shares, Callable[[_Adjoint], _Adjoint]]:
    """As `_replay_route`, for shares that were given as a table."""
    read = partial(routing.from_table, past.frame.network)
    shares, undo = jax.vjp(read, get(past.tables["shares"], block))

    def undo_route(d: _Adjoint) -> _Adjoint:
        table = d.tables["shares"]
        table = put(table, block, get(table, block) + undo(d.shares)[0])
        return d._replace(shares=(), tables=d.tables | {"shares": table})

    return shares, undo_route


def _replay_step(
    settings: Settings, past: _Past, shares: Shares, state: Present, time: Array
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """A past step's packets and the stock after it. The compiler drops the rest of the step."""
    frame, params, tables, log = past
    marks, outcomes = get(log.steps, time)
    rows = history.read(tables, step.addresses(settings, frame, params, tables, marks, time))
    state = state._replace(tally=history.read_tally(tables, state.tally, time))
    after, report = step.advance(
        settings, frame, marks, time, Recall(outcomes), params, shares, rows, state
    )
    return report.held, after.stock


def _undo_step(
    settings: Settings,
    past: _Past,
    shares: Shares,
    blank: Present,
    held: tuple[Array, ...],
    time: Array,
    d: _Adjoint,
) -> _Adjoint:
    frame, params, tables, log = past
    marks, outcomes = get(log.steps, time)
    at = step.addresses(settings, frame, params, tables, marks, time)

    def local(*arguments: Any) -> Present:
        return step.advance(settings, frame, marks, time, Recall(outcomes, held), *arguments)[0]

    state = blank._replace(tally=history.read_tally(tables, blank.tally, time))
    _, undo = jax.vjp(local, params, shares, history.read(tables, at), state)
    d_params, d_shares, d_rows, d_state = undo(d.state)
    d_tables = history.add(d.tables, at, d_rows)
    d_shares = d.shares and _sum(d.shares, d_shares)
    d_state = history.collect(d_tables, d_state, time)
    return _Adjoint(_sum(d.params, d_params), d_shares, d_tables, d_state)


_swept.defvjp(_record, _sweep)


def _steps_of(frame: Frame, block: Array) -> tuple[Array, Array]:
    return frame.clock.block[block], frame.clock.block[block + 1]


def _blank(entry: Any, count: int) -> Any:
    return jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), entry)


def _growth(settings: Settings, peak: Array, d_counts: Array, d_tally: Array) -> Array:
    """Divide `peak` by the largest total absolute adjoint that the loss puts on any one count."""
    rows = d_counts[: (settings.steps + 1) * len(d_tally)].reshape(settings.steps + 1, -1)
    fed = (abs(rows).sum(0) + abs(d_tally)).max()
    return divide(peak, fed, fed > 0)


def _height(d_tally: Array) -> Array:
    """The third largest magnitude. The top two may be a nearly empty link's ends, which cancel."""
    return lax.top_k(abs(d_tally), 3)[0][-1]


def _zeros(values: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, values)


def _sum(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)
