"""The traffic at a route update, as a routing rule sees it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.slots import Network
from unsim_kernels.model import links
from unsim_kernels.model.links import Curves, Waves
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.numerics import known, not_negative, rounding_of, take, take_or

_SEGMENTS = 5
_TIE = 16  # A mean limit that is within this many roundings of a rate counts as equal to it.
_CYCLE = 120.0  # s. Over this long, a signal averages to its green share and a closure to zero.
_CLOSED = 1e-4  # veh/s, the rate that stands for zero

Reader = Callable[[str, Array], Array | None]  # rows of a table, or None if the run has none


def recent_steps(dt: float) -> int:
    """The steps over which a rule sees the mean of a limit."""
    return max(round(_CYCLE / dt), 1)


class Ends(NamedTuple):
    """Where the curves at both ends of each link and each origin queue lie in `counts`."""

    link_in: Curves
    link_out: Curves
    origin_in: Curves
    origin_out: Curves
    limits: Curves | None = None  # in a run from a state, the rows of the tables "recent_*"


class Traffic:
    """Every value is (links,), in vehicles and seconds. Only what a rule asks for is computed."""

    def __init__(
        self,
        dt: float,
        feedback: float,
        network: Network,
        params: Parameters,
        ends: Ends,
        read: Reader,
        step: Array,
    ) -> None:
        self._dt, self._feedback, self._network, self._params = dt, feedback, network, params
        self._ends, self._read, self._step = ends, read, step
        self.free_time = params.forward.lag[0] * dt
        self.capacity = params.forward.flow[-1] / dt

    def vehicles(self) -> Array:
        """The number of vehicles on the link."""
        return self._between(self._ends.link_in, self._ends.link_out)

    def travel_time(self, method: str = "average") -> Array:
        """The travel time at the link's "average" density, or summed over five "segments"."""
        forward, backward = self._params.forward, self._params.backward
        if method == "average":
            return links.travel_time(forward, backward, self.vehicles()) * self._dt

        free = self._newell(self._ends.link_in, forward)
        jammed = self._newell(self._ends.link_out, backward)[::-1]
        passed = jnp.where(jammed < free, jammed, free)
        if self._params.spillback is not None:  # vehicles beyond the storage wait at the entrance
            passed = jnp.concatenate([free[:1], passed[1:]])
        held = self._fed_back((passed[:-1] - passed[1:]) * _SEGMENTS)
        total = sum(links.travel_time(forward, backward, vehicles) for vehicles in held)
        return total / jnp.asarray(_SEGMENTS, passed.dtype) * self._dt

    def exit_queue(self) -> Array:
        """Vehicles that would have left in free flow, and have not."""
        return self._exit_queue

    @cached_property
    def _exit_queue(self) -> Array:
        lag = self._params.forward.lag[0]
        if (lags := self._read("lags", self._step)) is not None:
            lag = take(lags[0], self._network.sender_of[: len(lag)])
        pair = self._counts(self._ends.link_in.around(self._step - links.whole(lag)))
        queue = links.look_back(pair, lag) - self._now(self._ends.link_out)
        return not_negative(self._fed_back(queue))

    def entry_queue(self) -> Array:
        """Vehicles that wait at the link's first node, for any outlink."""
        network, queue = self._network, self.exit_queue()
        nodes = sum(len(group.node) for group in network.classes)
        at_nodes = jnp.zeros(nodes, queue.dtype).at[network.head].add(queue)
        starting = not_negative(self._between(self._ends.origin_in, self._ends.origin_out))
        return take(at_nodes, network.tail) + take_or(starting, network.tail_origin, 0)

    def exit_headway(self) -> Array:
        """Time between vehicles that leave a queue, under signals and recent limits."""
        network, green, rate = self._network, self._params.green_share, self.capacity
        if green is not None:
            rate = jnp.where(rate * green > _CLOSED, rate * green, _CLOSED)
        exits = network.sender_of[: len(network.head)]
        return self._headway(rate, outflow=exits, node=network.head)

    def entry_headway(self) -> Array:
        """Time between vehicles that enter the link, under its recent inflow limit."""
        return self._headway(self.capacity, inflow=self._network.receiver_of)

    def is_closed(self) -> Array | None:
        """Whether the link's inflow limit is 0, or `None` in a run without inflow limits."""
        limits = self._limits("inflow", self._step)
        return None if limits is None else take(limits, self._network.receiver_of) <= 0

    def _limits(self, name: str, steps: Array) -> Array | None:
        if self._ends.limits is None:
            return self._read(name, jnp.maximum(steps, 0))
        return self._read(f"recent_{name}", self._ends.limits.at(steps))

    def _headway(self, rate: Array, **slots: Array) -> Array:
        dt = self._dt
        steps = self._step - jnp.arange(recent_steps(dt), dtype=jnp.int32)
        for name, slot in slots.items():
            if (limits := self._limits(name, steps)) is not None:
                limit = take(limits.mean(0), slot) / dt
                limit = jnp.where(limit > _CLOSED, limit, _CLOSED)
                # A mean that equals the rate may round either way, so a tie needs a margin.
                rate = jnp.where(limit < rate - _TIE * rounding_of(rate), limit, rate)
        return 1 / rate

    def _newell(self, curves: Curves, waves: Waves) -> Array:
        """Newell's bound from one link end on the count at each segment edge, nearest first."""
        cuts = (jnp.arange(_SEGMENTS + 1, dtype=waves.lag.dtype) / _SEGMENTS)[:, None, None]
        lag, curves = cuts * waves.lag[None], curves.each(lambda part: part[None, None])
        pair = self._counts(curves.around(self._step - links.whole(lag)))
        return (links.look_back(pair, lag) + cuts * waves.offset[None]).min(1)

    def _between(self, entered: Curves, left: Curves) -> Array:
        return self._fed_back(self._now(entered) - self._now(left))

    def _now(self, curves: Curves) -> Array:
        return self._counts(curves.at(self._step))

    def _counts(self, address: Array) -> Array:
        counts = self._read("counts", address)
        assert counts is not None
        return counts

    def _fed_back(self, vehicles: Array) -> Array:
        feedback = self._feedback
        if feedback == 0:
            return lax.stop_gradient(vehicles)
        return vehicles if feedback == 1 else known(vehicles, feedback * vehicles)
