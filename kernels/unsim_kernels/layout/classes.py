"""Nodes of similar degree, which the JAX form advances together."""

from typing import Any, NamedTuple

Table = Any  # a NumPy array when built, a JAX array when used


class NodeClass(NamedTuple):
    """`n` nodes with `I` sender and `O` receiver slots each. An origin queue is sender 0."""

    node: Table  # (n,)
    inlink: Table  # (n, I)
    outlink: Table  # (n, O)
    allowed: Table  # (n, I, O), or (n, 1, O) where no turn is banned
    origin: Table | None  # (n,) position in the origins, or their number; None if there are none
    destination: Table  # (n,) position in the destinations, or -1
    turn: Table  # (I, O + 1, n) position in the turns, or their number; column O is the exit
