"""The records that a scenario is made of. SI units: m, s, veh."""

from typing import NamedTuple

Period = tuple[float, float, float]  # start, end, and the share of a table's trips


class Node(NamedTuple):
    """A junction, origin or destination. `capacity` (veh/s) limits all flow through it."""

    name: str
    x: float
    y: float
    through: bool
    capacity: float | None


class Link(NamedTuple):
    """A one-way road. Capacities (veh/s) and `jam_density` (veh/m) count all lanes together."""

    name: str
    from_node: str
    to_node: str
    length: float
    free_flow_speed: float
    capacity: float
    jam_density: float
    merge_priority: float
    lanes: float
    toll: float
    outflow_capacity: float | None
    inflow_capacity: float | None


class Demand(NamedTuple):
    """A steady `flow` (veh/s) from `start` to `end` (s)."""

    origin: str
    destination: str | None
    start: float
    end: float
    flow: float


class Turn(NamedTuple):
    """A movement at `node`. No `inlink`: trips that start there. No `outlink`: trips that end."""

    node: str
    inlink: str | None
    outlink: str | None


class DemandLayout(NamedTuple):
    """How a reader mapped its files onto a scenario, so that others can read and write alike.

    Attributes:
        zones: The nodes of each zone id.
        periods: When the trips of a table without times depart.
        start_time: The files' clock time at which the simulation starts (s), if they have one.
    """

    zones: dict[str, list[str]]
    periods: list[Period]
    start_time: float | None
