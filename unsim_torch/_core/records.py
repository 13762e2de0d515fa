"""The records that a scenario is made of. SI units: m, s, veh."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from unsim_torch._core.errors import number

Period = tuple[float, float, float]  # start, end, and the share of a table's trips


class Node(NamedTuple):
    """A junction, origin or destination.

    Attributes:
        name: Its id.
        x: A coordinate, for maps.
        y: The other coordinate.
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
        lanes: The number of lanes, which matters only relative to the lanes of its movements.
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

    def checked(self) -> "Link":
        """This link with every value as a float. An impossible value raises an error."""
        what = f"Link {self.name!r}:"
        positive = "free_flow_speed", "capacity", "jam_density", "merge_priority", "lanes"
        values: dict[str, Any] = {"length": number(f"{what} length", self.length, least=0)}
        values |= {x: number(f"{what} {x}", getattr(self, x), positive=True) for x in positive}
        link = self._replace(
            **values,
            toll=number(f"{what} toll", self.toll),
            outflow_capacity=limit(f"{what} outflow_capacity", self.outflow_capacity),
            inflow_capacity=limit(f"{what} inflow_capacity", self.inflow_capacity),
        )
        if link.capacity >= link.free_flow_speed * link.jam_density:
            raise ValueError(
                f"{what} capacity ({link.capacity:g} veh/s) must be below free_flow_speed times "
                f"jam_density ({link.free_flow_speed * link.jam_density:g} veh/s). Lower the "
                "capacity or raise the jam density, and check that the units are m, s and veh."
            )
        return link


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
        scheduled: Whether the trips run to a timetable, as buses do. No estimate changes them.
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


class LaneGroup(NamedTuple):
    """Lanes of a link that share a queue, from one end of the link to the other.

    Attributes:
        link: The link.
        outlinks: Where its turns lead. `None` among them stands for the trips that end.
        lanes: The number of lanes. Groups share the link's capacity and storage in this proportion.
        crossing_time: The seconds that its vehicles take to get through the junction.
    """

    link: str
    outlinks: tuple[str | None, ...]
    lanes: float
    crossing_time: float


class Movement(NamedTuple):
    """How fast a turn can be made.

    Attributes:
        inlink: Where it starts.
        outlink: Where it leads.
        lanes: The number of lanes that it may use, or `None` for all of its lane group.
        saturation_flow: The queue discharge rate, veh/s per lane, or `None` for a lane's capacity.
        yields_to: (inlink, outlink, weight of its flow) of each turn that it gives way to.
        critical_gap: The shortest gap in the conflicting flow that a driver accepts, s.
        follow_up: The headway of drivers in one gap (s), or `None` for the saturation headway.
    """

    inlink: str
    outlink: str
    lanes: float | None = None
    saturation_flow: float | None = None
    yields_to: tuple[tuple[str, str, float], ...] = ()
    critical_gap: float = 5.0
    follow_up: float | None = None


class Phase(NamedTuple):
    """A stretch of a signal's cycle in which no light changes. Turns that it omits have red.

    A turn is (inlink, outlink). `Scenario.add_signal` also takes an inlink, for all of its turns.

    Attributes:
        duration: s.
        green: The turns that go with right of way.
        permitted: The turns that may go, but must yield to conflicting turns.
        yellow: The turns whose green is ending.
        min_duration: The shortest duration that retiming may give (s). `add_signal` fills it in: 5
            s for a green phase that is longer, and otherwise the duration.
        label: Any text. For a signal from SUMO it is the phase's state.
    """

    duration: float
    green: Sequence[str | tuple[str, str]] = ()
    permitted: Sequence[str | tuple[str, str]] = ()
    yellow: Sequence[str | tuple[str, str]] = ()
    min_duration: float | None = None
    label: str = ""

    @property
    def kind(self) -> Literal["green", "yellow", "red"]:
        """The kind is "yellow" if any turn has yellow, and "red" if all turns have red."""
        return "yellow" if self.yellow else "green" if self.green or self.permitted else "red"


class Signal(NamedTuple):
    """A fixed-time plan, for the turns of one junction or of several.

    Attributes:
        name: Its id.
        phases: In their order. Together they last one cycle.
        offset: A time at which the first phase starts, s.
        start_loss: The start-up lost time: the seconds without flow at the start of a green.
        end_gain: The seconds at the start of a yellow in which traffic still flows.
        sneakers: Vehicles per lane and cycle that make a permitted turn without a gap.
        actuated: Whether the real signal responds to traffic. It runs as a fixed plan all the same.
    """

    name: str
    phases: tuple[Phase, ...]
    offset: float
    start_loss: float
    end_gain: float
    sneakers: float
    actuated: bool = False

    @property
    def cycle(self) -> float:
        """The sum of the durations, s."""
        return sum(phase.duration for phase in self.phases)

    @property
    def turns(self) -> list[tuple[str, str]]:
        """(inlink, outlink) of each turn that it controls."""
        named = (turn for phase in self.phases for turns in phase[1:4] for turn in turns)
        return [*dict.fromkeys((turn[0], turn[1]) for turn in named)]


class DemandLayout(NamedTuple):
    """How a reader mapped its files onto a scenario, for later readers and writers to follow.

    Attributes:
        zones: The nodes of each zone id.
        periods: When the trips of a table without times depart.
        start_time: The files' clock time at which the simulation starts (s), if they have one.
    """

    zones: dict[str, list[str]]
    periods: list[Period]
    start_time: float | None


def limit(what: str, value: float | None) -> float | None:
    return None if value is None else number(what, value, least=0)
