"""The travel time and the cost that drivers experienced on each link in a finished run.

Tables have a row for each time from 0 to the last step. Row `t` describes the last driver to enter
in the step that ends at `t`, and so has that step's tolls and closures.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import control, links, routing
from unsim_kernels.model.parameters import build_parameters
from unsim_kernels.model.schedules import build_schedules, route_prices
from unsim_kernels.model.traffic import recent_steps
from unsim_kernels.numerics import divide, known, rounding_of, take

_NOBODY = 1e-6  # vehicles, too few to be a queue
# In derivatives, the exit rate is at least this share of capacity, so rounding is not amplified.
_SLOWEST = 0.01
_AFTER_THE_RUN = 0.1  # the least discharge rate, over capacity, of a queue that outlasts the run


class Times(NamedTuple):
    time: Array  # (steps + 1, links) travel time in steps, at least 1
    cost: Array  # (steps + 1, links) s, with tolls
    start: Array  # (steps + 1, origins) steps in the origin's queue


def experienced(
    settings: Settings, network: Network, clock: Clock, inputs: dict[str, Array]
) -> Times:
    """Compute the experienced times from the inputs of `replay_routes`, by lane group."""
    params = build_parameters(network, inputs, settings.apex, settings.dt, [])
    tables = build_schedules(settings, network, clock, params, inputs)
    lag, capacity = params.forward.lag[0], params.forward.flow[-1]
    now = jnp.arange(settings.steps + 1, dtype=jnp.int32)[:, None]
    before = jnp.maximum(now[:, 0] - 1, 0)

    reached = links.look_back(_around(inputs["cum_in"].T, now - links.whole(lag)), lag)
    wait = _wait(settings, reached, inputs["cum_out"].T, capacity)
    if (is_open := _open_exits(network, tables)) is not None:  # even a lone driver waits
        alone = _until_open(settings, is_open, wait.dtype)
        wait = jnp.where(alone > wait, alone, wait)
    early, late = _around(wait, now + links.whole(lag) + 1)
    time = lag + early + (lag - jnp.floor(lag)) * (late - early)
    if "inflow" in tables:
        is_open = take(tables["inflow"].T, network.receiver_of).T > 0
        time += take(_until_open(settings, is_open, time.dtype), before)

    prices = route_prices(settings, inputs, before)
    seconds = time * settings.dt - params.stretch
    cost = routing.priced(params, seconds, prices.get("toll"), prices.get("cost_factor"))
    width = take(params.sending.flow[-1], network.sender_of[len(lag) :])
    return Times(time, cost, _wait(settings, inputs["cum_demand"].T, inputs["departed"].T, width))


def _wait(settings: Settings, reached: Array, left: Array, capacity: Array) -> Array:
    """The FIFO wait in steps, until the curve `left` rises to `reached`: (steps + 1, queues)."""
    now, end = lax.broadcasted_iota(jnp.int32, left.shape, 0), settings.steps
    nearly = lax.stop_gradient(reached) - rounding_of(reached) - _NOBODY
    is_queued = left < nearly
    step = _first_above(lax.stop_gradient(left), nearly, jnp.where(is_queued, end + 1, now))
    passed, rise = _at(left, step - 1), jnp.diff(left, axis=0, prepend=left[:1])
    # In the step in which a queue empties, its discharge rate is at least the previous step's.
    earlier = jnp.roll(rise, 1, 0)
    rise = jnp.where(~is_queued & (earlier > rise), earlier, rise)
    recent = min(recent_steps(settings.dt), end)
    last = jnp.maximum((left[end] - left[end - recent]) / recent, _AFTER_THE_RUN * capacity)
    rate = _at(jnp.concatenate([rise, last[None]]), step)
    part = divide(reached - passed, rate, rate > 0)
    steady = (reached - passed) / jnp.maximum(rate, _SLOWEST * capacity + _NOBODY)
    part = known(jnp.where(step > end, part, jnp.minimum(part, 1)), steady)
    return jnp.where(is_queued, (step - 1 - now) + part, 0)


def _first_above(curves: Array, count: Array, latest: Array) -> Array:
    """For each row, find by bisection the first later step at which a curve reaches `count`."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = span
        middle = (before + after + 1) >> 1
        reached = (_at(curves, middle) >= count) | (middle == after)
        return jnp.where(reached, before, middle), jnp.where(reached, middle, after)

    start = lax.broadcasted_iota(jnp.int32, count.shape, 0), latest
    return lax.while_loop(lambda span: (span[1] - span[0] > 1).any(), halve, start)[1]


def _open_exits(network: Network, tables: dict[str, Array]) -> Array | None:
    """Whether each link's exit is open in each step, or `None` if no input can close an exit."""
    senders, found = network.sender_of[: len(network.length)], []
    if "outflow" in tables:
        found.append(take(tables["outflow"].T, senders) > 0)
    if "node" in tables:
        found.append(take(tables["node"].T, network.head) > 0)
    if "green" in tables and (moves := network.junctions.movements):
        shown = tables["green"].reshape(len(tables["green"]), 2, -1).sum(1).T
        is_green = take(shown, jnp.minimum(moves.head, len(shown) - 1)) > control.DARK
        zeros = jnp.zeros((len(senders), shown.shape[1]), shown.dtype)
        green, whole = (zeros.at[moves.group].add(moves.weight[:, None] * x) for x in (is_green, 1))
        found.append((green > 0) | (whole == 0))
    return jnp.stack(found).all(0).T if found else None


def _until_open(settings: Settings, is_open: Array, dtype: jnp.dtype) -> Array:
    """Steps from each time to the next open step. A long closure at the run's end continues."""
    now = jnp.arange(settings.steps + 1, dtype=dtype)[:, None]
    reopens = is_open[-recent_steps(settings.dt) :].any(0)
    last = jnp.where(reopens, now[-1], now[-1] + routing.CLOSED / settings.dt)
    times = jnp.concatenate([jnp.where(is_open, now[:-1], jnp.inf), last[None]])
    return lax.cummin(times, reverse=True) - now


def _at(table: Array, step: Array) -> Array:
    """Read each column of `table` at its own `step`, clipped to the table's rows."""
    column = jnp.arange(table.shape[1], dtype=jnp.int32)
    return take(table.ravel(), step.clip(0, len(table) - 1) * table.shape[1] + column)


def _around(table: Array, step: Array) -> Array:
    return jnp.stack([_at(table, step - 1), _at(table, step)])
