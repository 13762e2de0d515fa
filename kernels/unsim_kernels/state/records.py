"""What one part of a run leaves to the next, and what a first part can start from.

A link here is a lane group. Every array has two axes, and columns run up to the present.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

Values = Any  # a JAX array or a torch tensor, or `None` for a field that a run does not need


class State(NamedTuple):
    """The traffic at one step. Counts are cumulative, and their columns are steps.

    A *queue* is a link or an origin, with the links first. Each is FIFO, so it has rows in `queue`
    back to the step (at an origin, the demand edge) in which its oldest vehicle entered.
    """

    entered: Values = None  # (links, columns)
    left: Values = None  # (links, columns)
    wanted: Values = None  # (origins, columns) the demand
    departed: Values = None  # (origins, columns)
    arrived: Values = None  # (destinations, columns)
    turned: Values = None  # (turns, columns)
    rounding: Values = None  # (1, counts of a step) the compensation terms of the Kahan sums
    depth: Values = None  # (queues, 1) the number of the queue's rows in `queue`, minus 1
    queue: Values = None  # (rows, destinations) cumulative inflow, one queue after another
    queue_count: Values = None  # (rows, 1) `queue` summed over the destinations
    front: Values = None  # (queues, 2) a position: a row relative to the last, and a lag before it
    held: Values = None  # (queues, destinations) vehicles that entered before `front` and remain
    memory: Values = None  # (the rule's rows + 1, links) the last row holds the latest link costs
    outflow_capacity: Values = None  # (links, columns) veh/step, or below 0 before the run began
    inflow_capacity: Values = None  # (links, columns)
    node_capacity: Values = None  # (nodes, columns)
    lag: Values = None  # (links, 1) the free-flow time in steps, or 0 before the run began
    shift: Values = None  # (links, coming steps) see `speeds`


class Start(NamedTuple):
    """Traffic at time 0. Counts are relative to the cumulative outflow at that time."""

    entered: Values = None  # (links, columns)
    left: Values = None  # (links, columns)
    known: Values = None  # (1, 1) the steps that the curves reach back. Earlier traffic is steady.
    flow: Values = None  # (links, 1) that steady flow, veh/s, unless the diagram allows less
    order: Values = None  # (links x columns, destinations) `entered`'s last columns by destination
    mix: Values = None  # (links, destinations) destination shares of the inflow before `order`
    waiting: Values = None  # (OD pairs, edges) the cumulative demand, which orders each queue
    memory: Values = None  # (the rule's rows, links), or NaN where it is not known
    outflow_capacity: Values = None  # (links, columns) veh/s, or NaN
    inflow_capacity: Values = None
    node_capacity: Values = None


# Two runs may round differently, and so cut the next state's queues at different rows. To cut them
# at the same rows, the derivative of a finished run receives these outputs of the run as inputs.
CUTS = {"state.depth": "end.depth", "state.front": "end.front"}

Record = TypeVar("Record", State, Start)


def named(record: State | Start) -> dict[str, Values]:
    """Key the record's arrays as inputs or outputs of a kernel, such as "state.entered"."""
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
    """Whether `name` is a field of a `State` that has a derivative."""
    return name.startswith("state.") and name not in _MARKS


_MARKS = ("state.rounding", "state.depth", "state.front")
_NAMES = {kind: list(named(kind(*kind._fields))) for kind in (State, Start)}
