"""From fundamental diagrams to the waves along links, in steps and vehicles per step.

This is plain arithmetic on (..., links), so the measures run the same lines on their own tensors.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Values = Any  # a JAX array or a torch tensor

_LEAST_TIME = 0.01  # steps. A smaller link cost would be lost in the rounding of a path's cost.
FASTEST_ROAD = 1e4  # m/s. A faster link is a connector, which stands for a time of zero.


class Ops(NamedTuple):
    """The functions that each array library must supply besides its arithmetic operators."""

    where: Callable[..., Values]
    known: Callable[[Values, Values], Values]  # as `numerics.known`


class Piece(NamedTuple):
    """A straight piece of a diagram.

    The count at the far end, `lag` steps ago, plus `offset` vehicles bounds the count at this end.
    `flow` is the flow where the piece ends.
    """

    lag: Values
    offset: Values
    flow: Values


def waves(
    ops: Ops, length: Values, inputs: Mapping[str, Values], apex: int, dt: float
) -> tuple[list[Piece], list[Piece]]:
    """The diagram's forward and backward pieces, fastest first. Each list ends at capacity."""
    if "diagram_flow" in inputs:
        sides = _polygon(length, inputs["diagram_density"], inputs["diagram_flow"], apex)
    else:
        speed, capacity = inputs["free_flow_speed"], inputs["capacity"]
        backward_pace = inputs["jam_density"] / capacity - 1 / speed
        sides = [(length / speed, capacity)], [(length * backward_pace, capacity)]
    if "crossing_time" in inputs:
        sides = [(time + inputs["crossing_time"], flow) for time, flow in sides[0]], sides[1]
    forward, backward = (_side(ops, side, dt) for side in sides)
    # Storage follows from the lags, so a link stretched to one step keeps its capacity.
    storage = sum(last.flow * last.lag - last.offset for last in (forward[-1], backward[-1]))
    return forward, [piece._replace(offset=piece.offset + storage) for piece in backward]


def stretch(ops: Ops, length: Values, inputs: Mapping[str, Values], dt: float) -> Values:
    """The seconds added to stretch a short link to one step, which route choice leaves out.

    A connector, which has no length or takes no time, costs the whole step. If it cost nothing, a
    logit would send traffic round and round it.
    """
    if "diagram_flow" in inputs:
        time = length * inputs["diagram_density"][..., 0] / inputs["diagram_flow"][..., 0]
    else:
        time = length / inputs["free_flow_speed"]
    if "crossing_time" in inputs:
        time = time + inputs["crossing_time"]
    is_road = (length > 0) & (length < FASTEST_ROAD * time)
    time = ops.where(time > _LEAST_TIME * dt, time, _LEAST_TIME * dt)
    return ops.where(is_road & (time < dt * (1 - 1e-6)), dt - time, 0)


def least_inflow(ops: Ops, capacity: Values, limit: Values, spillback: Values) -> Values:
    """The inflow that even a full link accepts in a step: min((1 - spillback) q dt, `limit`)."""
    least = (1 - spillback) * capacity
    return ops.where(limit < least, limit, least)


def _polygon(length: Values, density: Values, flow: Values, apex: int) -> tuple[list, list]:
    """Each piece's crossing time and its higher flow, from the vertices after the origin."""
    k, q = ([0, *(x[..., j] for j in range(x.shape[-1]))] for x in (density, flow))
    time = [length * ((k[j + 1] - k[j]) / (q[j + 1] - q[j])) for j in range(len(q) - 1)]
    rising = [(time[j], q[j + 1]) for j in range(apex + 1)]
    return rising, [(-time[j], q[j]) for j in range(len(time) - 1, apex, -1)]


def _side(ops: Ops, crossings: list[tuple[Values, Values]], dt: float) -> list[Piece]:
    pieces: list[Piece] = []
    for time, flow in crossings:
        lag = time / dt
        # A link of exactly one step keeps its derivative, whichever way the division rounded.
        lag = ops.known(ops.where(lag > 1, lag, 1), ops.where(lag > 1 - 1e-6, lag, 1))
        offset = ops.where(lag < 0, lag, 0)  # zeros
        if pieces:
            offset = pieces[-1].offset + pieces[-1].flow * (lag - pieces[-1].lag)
        pieces.append(Piece(lag, offset, flow * dt))
    return pieces
