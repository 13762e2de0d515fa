"""The records that a scenario is made of. SI units: m, s, veh."""

from typing import NamedTuple

Period = tuple[float, float, float]  # start, end, and the share of a table's trips


class Node(NamedTuple):
    """A junction, origin or destination.

    Attributes:
        name: Its id.
        x: A coordinate, for maps.
        y: The other one.
        through: Whether routes may pass it.
        capacity: The limit on all flow through it (veh/s), or `None`.
    """

    name: str
    x: float
    y: float
    through: bool
    capacity: float | None


class Link(NamedTuple):
    """A one-way road. Capacities and `jam_density` count all lanes together.

    Attributes:
        name: Its id.
        from_node: Where it starts.
        to_node: Where it ends.
        length: m.
        free_flow_speed: m/s.
        capacity: veh/s.
        jam_density: veh/m.
        merge_priority: Its weight where links compete for space.
        lanes: A label, which changes no traffic.
        toll: Seconds of travel time.
        outflow_capacity: The limit at its exit (veh/s), or `None`.
        inflow_capacity: The limit at its entrance (veh/s), or `None`.
    """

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
    """A steady flow of trips.

    Attributes:
        origin: The node where they start.
        destination: The node where they end, or `None` if they follow turning fractions.
        start: When the first departs, s.
        end: When the last departs, s.
        flow: veh/s.
    """

    origin: str
    destination: str | None
    start: float
    end: float
    flow: float


class Route(NamedTuple):
    """The trips of an OD pair that go the same way.

    Attributes:
        origin: The node where they start.
        destination: The node where they end, or `None` if they follow turning fractions.
        links: The links that they take, in order. Empty if no route was given.
        scheduled: They run to a timetable, as buses do, so no estimate changes their number.
    """

    origin: str
    destination: str | None
    links: tuple[str, ...] = ()
    scheduled: bool = False


class Turn(NamedTuple):
    """A movement from one link to the next.

    Attributes:
        node: Where it is made.
        inlink: `None` stands for the trips that start at the node.
        outlink: `None` stands for the trips that end there.
    """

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
