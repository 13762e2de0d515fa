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

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings, longest_block
from unsim_kernels.layout.history import Rows, State, Tables
from unsim_kernels.model import paths, routing, step
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.routing import Shares
from unsim_kernels.model.step import Frame, Recall
from unsim_kernels.model.traffic import Reader
from unsim_kernels.numerics import divide, fence, loop
from unsim_kernels.xla.row_moves import add_between

# An optional scalar input that the run ignores. As its "gradient" the sweep reports how high the
# counts' adjoint rose, over the most that the loss put into any one curve.
GROWTH = "adjoint_growth"


class Log(NamedTuple):
    """What the sweep needs besides the history."""

    steps: Any  # each step's marks and outcomes
    blocks: Any  # each block's first stock and shortest costs


def scan(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    state: State,
    *,
    plain: bool = False,
) -> tuple[Tables, State]:
    """Run the steps. Forward mode passes through; with `plain`, so does ordinary reverse mode."""
    return _scan(settings, frame, params, tables, state, None, plain)[:2]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def swept(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, state: State
) -> tuple[Tables, State]:
    """`scan`, with the reverse sweep as its derivative."""
    return scan(settings, frame, params, tables, state)


def _scan(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    state: State,
    log: Log | None,
    plain: bool,
) -> tuple[Tables, State, Log | None]:
    def run_block(block: Array, carry: Any) -> Any:
        tables, state, log = carry
        first, end = _steps_of(frame, block)
        tables = history.write_tally(tables, state.tally, first)
        shares, distance, memory = _route(settings, frame, params, tables, block)
        if "memory" in tables:
            tables["memory"] = _put(tables["memory"], frame.clock.update[block] + 1, memory)
        if log is not None:
            log = log._replace(blocks=_put(log.blocks, block, (state.stock, distance)))

        def run_step(time: Array, carry: Any) -> Any:
            tables, state, log = carry
            tables = history.write(tables, state, time)
            state, entry = _step(settings, frame, params, shares, tables, state, time)
            if log is not None:
                log = log._replace(steps=_put(log.steps, time, entry))
            return tables, state, log

        most = longest_block(settings) if plain else None
        return loop(first, end, run_step, (tables, state, log), most)

    most = len(frame.clock.route_step) if plain else None
    return loop(*_blocks_of(frame), run_block, (tables, state, log), most)


@partial(jax.jit, static_argnums=0)
def _route(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, block: Array
) -> tuple[Shares, Array | None, Array | None]:
    """The block's shares, the shortest costs behind them, and the rule's next memory."""
    if not settings.rule.has_destinations:
        return (), None, None
    cost, memory = _costs(settings, frame, params, history.reader(tables), block)
    if not settings.rule.has_gradient:
        cost, memory = lax.stop_gradient((cost, memory))
    distance = paths.shortest(frame.network.graph, cost, len(frame.network.exit_of))
    return routing.choose(settings, frame.network, params, cost, distance), distance, memory


def _costs(
    settings: Settings, frame: Frame, params: Parameters, read: Reader, block: Array
) -> routing.Costs:
    network, clock, ends = frame.network, frame.clock, frame.layout.ends
    memory = read("memory", clock.update[block])
    if memory is None:
        memory = jnp.zeros((0, len(network.length)), params.priority.dtype)
    return routing.link_costs(settings, network, clock, params, ends, read, block, memory)


@partial(jax.jit, static_argnums=0)
def _step(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    shares: Shares,
    tables: Tables,
    state: State,
    time: Array,
) -> tuple[State, Any]:
    marks = step.locate(settings, frame, params, tables, state, time)
    rows = history.read(tables, step.addresses(settings, frame, params, tables, marks, time))
    _, fronts = step.read_fronts(settings, frame, tables, marks)
    state, report = step.advance(
        settings, frame, marks, time, fronts, Recall(), params, shares, rows, state
    )
    return state, (marks, report.outcomes)


def _record(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, state: State
) -> Any:
    def entries(frame: Frame, params: Parameters, tables: Tables, state: State) -> Log:
        shares, distance, _ = _route(settings, frame, params, tables, frame.start)
        _, entry = _step(settings, frame, params, shares, tables, state, frame.start)
        return Log(entry, (state.stock, distance))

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
    state: State


def _sweep(settings: Settings, past: _Past, adjoint: tuple[Tables, State]) -> Any:
    frame, params, tables, log = past
    # A step only adds to `entered`, and its packets are replayed, so zeros can stand in for both.
    blank = _zeros(adjoint[1])
    first_block, last_block = _blocks_of(frame)

    def undo_block(count: Array, carry: Any) -> Any:
        d, packets, peak = carry
        block = last_block - 1 - count
        first, end = _steps_of(frame, block)
        stock, distance = _get(log.blocks, block)
        shares: Shares = ()
        if distance is not None:
            shares, undo_route = _replay_route(settings, past, block, distance)

        def replay(time: Array, carry: Any) -> Any:
            packets, stock = carry
            held, stock = _replay_step(settings, past, shares, blank._replace(stock=stock), time)
            return _put(packets, time - first, held), stock

        def undo_step(count: Array, d: _Adjoint) -> _Adjoint:
            time = end - 1 - count
            return _undo_step(settings, past, shares, blank, _get(packets, time - first), time, d)

        if stock:
            packets, _ = lax.fori_loop(first, end, replay, (packets, stock))
        if settings.rule.has_gradient:
            d = d._replace(shares=_zeros(shares))
        d = lax.fori_loop(jnp.int32(0), end - first, undo_step, d)
        if settings.rule.has_gradient:
            # The adjoint of the tally at `first` is collected already, and the routes add to it.
            d = undo_route(d._replace(tables=history.write_tally(d.tables, blank.tally, first)))
            d_tally = d.state.tally + history.read_tally(d.tables, blank.tally, first)
            d = d._replace(state=d.state._replace(tally=d_tally))
        return d, packets, jnp.maximum(peak, _height(d.state.tally))

    start = _Adjoint(_zeros(params), (), *adjoint)
    packets, peak = _blank(blank.stock, longest_block(settings)), jnp.zeros((), blank.tally.dtype)
    carry = start, packets, peak
    d, _, peak = lax.fori_loop(jnp.int32(0), last_block - first_block, undo_block, carry)
    if GROWTH in tables:
        rows = start.tables["counts"][: (settings.steps + 1) * len(blank.tally)]
        fed = (abs(rows.reshape(settings.steps + 1, -1)).sum(0) + abs(start.state.tally)).max()
        d.tables[GROWTH] = divide(peak, fed, fed > 0)
    return None, d.params, d.tables, d.state


def _replay_route(
    settings: Settings, past: _Past, block: Array, distance: Array
) -> tuple[Shares, Callable[[_Adjoint], _Adjoint]]:
    """A past block's shares, and the function that passes their adjoint on."""
    frame, params, tables, _ = past
    logged: dict[str, list[Array]] = {}
    _costs(settings, frame, params, history.reader(tables, logged), block)
    at = {name: tuple(addresses) for name, addresses in logged.items()}

    def local(params: Parameters, rows: Rows) -> tuple[Shares, Array]:
        cost, memory = _costs(settings, frame, params, history.rereader(rows), block)
        return routing.choose(settings, frame.network, params, cost, distance), memory

    (shares, memory), undo = jax.vjp(local, params, history.read(tables, at))

    def undo_route(d: _Adjoint) -> _Adjoint:
        d_tables, d_memory = dict(d.tables), _zeros(memory)
        if "memory" in tables:
            row = frame.clock.update[block] + 1
            d_memory = _get(d_tables["memory"], row)
            d_tables["memory"] = _put(d_tables["memory"], row, _zeros(memory))
        gain, d_rows = undo((d.shares, d_memory))
        return _Adjoint(_sum(d.params, gain), (), history.add(d_tables, at, d_rows), d.state)

    return shares, undo_route


def _replay_step(
    settings: Settings, past: _Past, shares: Shares, state: State, time: Array
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """A past step's packets and the stock after it. The compiler drops the rest of the step."""
    frame, params, tables, log = past
    marks, outcomes = _get(log.steps, time)
    rows = history.read(tables, step.addresses(settings, frame, params, tables, marks, time))
    _, fronts = step.read_fronts(settings, frame, tables, marks)
    state = state._replace(tally=history.read_tally(tables, state.tally, time))
    after, report = step.advance(
        settings, frame, marks, time, fronts, Recall(outcomes), params, shares, rows, state
    )
    return report.held, after.stock


def _undo_step(
    settings: Settings,
    past: _Past,
    shares: Shares,
    blank: State,
    held: tuple[Array, ...],
    time: Array,
    d: _Adjoint,
) -> _Adjoint:
    frame, params, tables, log = past
    marks, outcomes = _get(log.steps, time)
    at = step.addresses(settings, frame, params, tables, marks, time)
    fronts_at, fronts = step.read_fronts(settings, frame, tables, marks)

    def local(nudges: tuple[Array, ...], *arguments: Any) -> tuple[State, list[Array]]:
        recall = Recall(outcomes, held, nudges)
        after, report = step.advance(settings, frame, marks, time, fronts, recall, *arguments)
        return after, report.front_lags

    nudges = tuple(jnp.zeros_like(before) for before, _ in fronts)
    state = blank._replace(tally=history.read_tally(tables, blank.tally, time))
    _, undo, lags = jax.vjp(
        local, nudges, params, shares, history.read(tables, at), state, has_aux=True
    )
    d_fronts, d_params, d_shares, d_rows, d_state = undo(d.state)

    d_tables = history.add(d.tables, at, d_rows)
    for pair, lag, d_front in zip(fronts_at, lags, d_fronts, strict=True):
        if lag.size:
            flat = (lax.collapse(part, 0, 2) for part in (*pair, lag, d_front))
            d_tables["entered"] = add_between(d_tables["entered"], *flat)
    # Once all that reads the adjoint of `entered` is done, it can be updated in place.
    d_shares, entered = fence((d.shares and _sum(d.shares, d_shares), d_state.entered))
    d_state = history.collect(d_tables, d_state._replace(entered=entered), time)
    return _Adjoint(_sum(d.params, d_params), d_shares, d_tables, d_state)


swept.defvjp(_record, _sweep)


def _blocks_of(frame: Frame) -> tuple[Array, Array]:
    edges = frame.clock.block
    return (edges[1:] <= frame.start).sum(dtype=jnp.int32), (edges < frame.stop).sum(
        dtype=jnp.int32
    )


def _steps_of(frame: Frame, block: Array) -> tuple[Array, Array]:
    edges = frame.clock.block
    return jnp.maximum(edges[block], frame.start), jnp.minimum(edges[block + 1], frame.stop)


def _blank(entry: Any, count: int) -> Any:
    return jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), entry)


def _put(stacks: Any, index: Array, entry: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), stacks, entry)


def _get(stacks: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), stacks)


def _height(adjoint: Array) -> Array:
    """The third largest entry. At the two ends of a nearly empty link, huge ones can cancel."""
    return lax.top_k(abs(adjoint), 3)[0][-1]


def _zeros(values: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, values)


def _sum(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)
