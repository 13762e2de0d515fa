"""What one part of a run leaves to the next, and what a first part can start from.

A link here is a lane group. Every array has two axes, and columns run up to the present.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

Values = Any  # an array of either library, or `None` for what a run does not need


class State(NamedTuple):
    """The traffic at one step. Counts are cumulative, and their columns are steps.

    A queue is a link or an origin, with the links first. Its vehicles keep their order, so it has
    rows in `queue` back to the step (at an origin, the demand edge) in which the oldest one came.
    """

    entered: Values = None  # (links, columns)
    left: Values = None  # (links, columns)
    wanted: Values = None  # (origins, columns) the demand
    departed: Values = None  # (origins, columns)
    arrived: Values = None  # (destinations, columns)
    turned: Values = None  # (turns, columns)
    rounding: Values = None  # (1, counts of a step) what their last sums rounded away
    depth: Values = None  # (queues, 1) its rows in `queue`, less one
    queue: Values = None  # (rows, destinations) cumulative inflow, one queue after another
    queue_count: Values = None  # (rows, 1) the same for all destinations together
    front: Values = None  # (queues, 2) a place in it: a row before its last, and a lag behind that
    held: Values = None  # (queues, destinations) who came before that place, and has not left
    memory: Values = None  # (the rule's rows + 1, links) and last, the costs behind the routes
    outflow_capacity: Values = None  # (links, columns) veh/step, or below 0 before the run began
    inflow_capacity: Values = None  # (links, columns)
    node_capacity: Values = None  # (nodes, columns)
    lag: Values = None  # (links, 1) the free-flow time in steps, or 0 before the run began
    shift: Values = None  # (links, coming steps) see `speeds`


class Start(NamedTuple):
    """Traffic at time 0. Counts are relative to what has left by then."""

    entered: Values = None  # (links, columns)
    left: Values = None  # (links, columns)
    known: Values = None  # (1, 1) the steps that they reach back. Earlier traffic was steady.
    flow: Values = None  # (links, 1) the most that flowed then, veh/s. The diagram limits it too.
    order: Values = None  # (links x columns, destinations) `entered` by destination, or its end
    mix: Values = None  # (links, destinations) the shares of those who came before `order` begins
    waiting: Values = None  # (OD pairs, edges) the cumulative demand, which orders each queue
    memory: Values = None  # (the rule's rows, links), or NaN where it is not known
    outflow_capacity: Values = None  # (links, columns) veh/s, or NaN
    inflow_capacity: Values = None
    node_capacity: Values = None


# Two runs may round differently, and so cut the queues of the next state at other rows. The
# derivative of a finished run gets these outputs of it as inputs, and then cuts them alike.
CUTS = {"state.depth": "end.depth", "state.front": "end.front"}

Record = TypeVar("Record", State, Start)


def named(record: State | Start) -> dict[str, Values]:
    """Its arrays as inputs or outputs of a kernel, such as "state.entered"."""
    kind = type(record).__name__.lower()
    return {
        f"{kind}.{name}": x for name, x in zip(record._fields, record, strict=True) if x is not None
    }


def among(kind: type[Record], values: Mapping[str, Values]) -> Record:
    """The inverse of `named`. Other entries are ignored."""
    return kind(*[values.get(name) for name in _NAMES[kind]])


def is_named(name: str) -> bool:
    return name.startswith(("state.", "start."))


def is_differentiable(name: str) -> bool:
    """Whether it names a part of a `State` that has a derivative."""
    return name.startswith("state.") and name not in _MARKS


_MARKS = ("state.rounding", "state.depth", "state.front")
_NAMES = {kind: list(named(kind(*kind._fields))) for kind in (State, Start)}
