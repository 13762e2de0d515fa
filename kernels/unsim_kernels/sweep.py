"""The scan over time, and its reverse sweep.

The history only grows, so the finished history is the checkpoint of every step. The sweep reads
each step's rows again, differentiates the step's local function, and adds into an adjoint history
in place. Only the stock by destination is not in the history: it is saved once per block of steps
and replayed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import history, routing, step
from unsim_kernels.clock import Rules, longest_block
from unsim_kernels.history import Addresses, State, Tables
from unsim_kernels.model import Model
from unsim_kernels.numerics import loop
from unsim_kernels.routing import Shares
from unsim_kernels.step import Frame


class Log(NamedTuple):
    """What the sweep needs besides the history."""

    steps: Any  # each step's marks and outcomes
    blocks: Any  # each block's first stock and shortest costs


def scan(
    rules: Rules, frame: Frame, model: Model, tables: Tables, state: State, *, plain: bool = False
) -> tuple[Tables, State]:
    """Run the steps. Forward mode passes through; with `plain`, so does ordinary reverse mode."""
    return _scan(rules, frame, model, tables, state, None, plain)[:2]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def swept(
    rules: Rules, frame: Frame, model: Model, tables: Tables, state: State
) -> tuple[Tables, State]:
    """`scan`, with the reverse sweep as its derivative."""
    return scan(rules, frame, model, tables, state)


def _scan(
    rules: Rules,
    frame: Frame,
    model: Model,
    tables: Tables,
    state: State,
    log: Log | None,
    plain: bool,
) -> tuple[Tables, State, Log | None]:
    def run_block(block: Array, carry: Any) -> Any:
        tables, state, log = carry
        first, end = _steps_of(frame, block)
        tables = history.write_tally(tables, state.tally, first)
        shares, distance = _route(rules, frame, model, tables, block)
        if log is not None:
            log = log._replace(blocks=_put(log.blocks, block, (state.stock, distance)))

        def run_step(time: Array, carry: Any) -> Any:
            tables, state, log = carry
            tables = history.write(tables, state, time)
            state, entry = _step(rules, frame, model, shares, tables, state, time)
            if log is not None:
                log = log._replace(steps=_put(log.steps, time, entry))
            return tables, state, log

        most = longest_block(rules) if plain else None
        return loop(first, end, run_step, (tables, state, log), most)

    most = len(frame.clock.route_step) if plain else None
    return loop(*_blocks_of(frame), run_block, (tables, state, log), most)


def _route(
    rules: Rules, frame: Frame, model: Model, tables: Tables, block: Array
) -> tuple[Shares, Array | None]:
    if rules.routing == "fixed":
        return (), None
    rows = history.read(tables, _route_addresses(rules, frame, model, tables, block))
    return routing.choose(rules, frame.network, model, rows, None)


def _route_addresses(
    rules: Rules, frame: Frame, model: Model, tables: Tables, block: Array
) -> Addresses:
    at = routing.addresses(rules, frame.layout, model, frame.clock.route_step[block])
    return {**at, "toll": (block,)} if "toll" in tables else at


def _step(
    rules: Rules,
    frame: Frame,
    model: Model,
    shares: Shares,
    tables: Tables,
    state: State,
    time: Array,
) -> tuple[State, Any]:
    marks = step.locate(rules, frame, model, tables, state, time)
    rows = history.read(tables, step.addresses(rules, frame, model, tables, marks, time))
    state, outcomes = step.advance(rules, frame, marks, None, time, model, shares, rows, state)
    return state, (marks, outcomes)


def _record(rules: Rules, frame: Frame, model: Model, tables: Tables, state: State) -> Any:
    def entries(frame: Frame, model: Model, tables: Tables, state: State) -> Log:
        shares, distance = _route(rules, frame, model, tables, frame.start)
        _, entry = _step(rules, frame, model, shares, tables, state, frame.start)
        return Log(entry, (state.stock, distance))

    shapes = jax.eval_shape(entries, frame, model, tables, state)
    log = Log(_blank(shapes.steps, rules.steps), _blank(shapes.blocks, len(frame.clock.route_step)))
    tables, state, filled = _scan(rules, frame, model, tables, state, log, False)
    return (tables, state), (frame, model, tables, filled)


def _sweep(rules: Rules, saved: Any, adjoint: tuple[Tables, State]) -> Any:
    frame, model, tables, log = saved
    blank = jax.tree.map(jnp.zeros_like, adjoint[1])

    def revisit(time: Array, stock: tuple[Array, ...]) -> Any:
        """A past step's local function, where it read, and its last two arguments."""
        marks, outcomes = _get(log.steps, time)
        at = step.addresses(rules, frame, model, tables, marks, time)
        # `entered` is only added to, so its value does not matter here.
        state = State(history.read_tally(tables, blank.tally, time), blank.entered, stock)

        def local(*arguments: Any) -> State:
            return step.advance(rules, frame, marks, outcomes, time, *arguments)[0]

        return local, at, history.read(tables, at), state

    def undo_block(count: Array, carry: Any) -> Any:
        d_model, d_tables, d_state, stocks = carry
        block = last_block - 1 - count
        first, end = _steps_of(frame, block)
        stock, distance = _get(log.blocks, block)
        shares: Shares = ()
        if distance is not None:
            route_at = _route_addresses(rules, frame, model, tables, block)
            shares, undo_route = jax.vjp(
                lambda model, rows: routing.choose(rules, frame.network, model, rows, distance)[0],
                model,
                history.read(tables, route_at),
            )

        def replay(time: Array, carry: Any) -> Any:
            stocks, stock = carry
            local, _, rows, state = revisit(time, stock)
            return _put(stocks, time - first, stock), local(model, shares, rows, state).stock

        def undo_step(count: Array, carry: Any) -> Any:
            totals, d_tables, d_state = carry
            time = end - 1 - count
            local, at, rows, state = revisit(time, _get(stocks, time - first))
            *gains, d_rows, d_state = jax.vjp(local, model, shares, rows, state)[1](d_state)
            d_tables = history.add(d_tables, at, d_rows)
            return _sum(totals, gains), d_tables, history.collect(d_tables, d_state, time)

        if stock:
            stocks, _ = lax.fori_loop(first, end, replay, (stocks, stock))
        totals = [d_model, jax.tree.map(jnp.zeros_like, shares)]
        (d_model, d_shares), d_tables, d_state = lax.fori_loop(
            jnp.int32(0), end - first, undo_step, (totals, d_tables, d_state)
        )
        if distance is not None:
            gain, d_rows = undo_route(d_shares)
            d_tables = history.write_tally(d_tables, blank.tally, first)  # collected already
            d_tables = history.add(d_tables, route_at, d_rows)
            d_tally = d_state.tally + history.read_tally(d_tables, blank.tally, first)
            d_model, d_state = _sum(d_model, gain), d_state._replace(tally=d_tally)
        return d_model, d_tables, d_state, stocks

    first_block, last_block = _blocks_of(frame)
    start = (
        jax.tree.map(jnp.zeros_like, model),
        *adjoint,
        _blank(blank.stock, longest_block(rules)),
    )
    return None, *lax.fori_loop(jnp.int32(0), last_block - first_block, undo_block, start)[:3]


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


def _sum(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)
