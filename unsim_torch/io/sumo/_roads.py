"""The lanes and connections of a network, for every class of vehicle."""

import functools
from collections import defaultdict
from typing import NamedTuple

from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo.signals import Signals
from unsim_torch.io.sumo.vehicles import ROAD_CLASSES, class_name

CAR = "passenger"


class Lane(NamedTuple):
    """A lane's length (m) and speed limit (m/s), and the classes of road vehicles it allows."""

    length: float
    speed: float
    classes: frozenset[str]


class Road(NamedTuple):
    """An edge with all of its lanes, by index."""

    tail: str
    head: str
    lanes: dict[str, Lane]
    street: str

    def lanes_for(self, vehicle_class: str) -> frozenset[str]:
        return frozenset(k for k, lane in self.lanes.items() if vehicle_class in lane.classes)


class Crossing(NamedTuple):
    """A lane within a junction. With `gives_way`, it is entered without signal or priority."""

    lane: Lane
    gives_way: bool
    turnaround: bool


class Connection(NamedTuple):
    """A way from a lane to a lane of another edge.

    Attributes:
        classes: The vehicle classes that both lanes and the connection allow.
        green: Its share of green, or `None` without a fixed-time signal.
        crossings: The lanes that lead it through the junction.
        element: The connection as it was read, with its signal, state and direction.
    """

    from_lane: str
    to_lane: str
    classes: frozenset[str]
    green: float | None
    crossings: tuple[Crossing, ...]
    element: Element


class Roads:
    """All edges but those within junctions, the connections from each to each, and the signals."""

    def __init__(self, signals: Signals) -> None:
        self.edges: dict[str, Road] = {}
        self.turns: dict[str, dict[str, list[Connection]]] = defaultdict(dict)
        self.signals = signals
        self.gives_way_to: dict[Element, list[Element]] = {}  # by connection

    def allows(self, before: str, after: str, vehicle_class: str) -> bool:
        """Does a connection take this class from one edge to the other?"""
        return any(vehicle_class in way.classes for way in self.turns[before].get(after, ()))

    def green_lanes(self, edge: str, classes: frozenset[str]) -> float | None:
        """The sum of the green shares of the lanes that `classes` use; `None` without a signal.

        A lane with several connections has the mean of their shares.
        """
        shares: dict[str, list[float | None]] = defaultdict(list)
        ways = [way for ways in self.turns[edge].values() for way in ways]
        for way in sorted(ways, key=lambda way: way.element.line):
            if way.green != 0 and not classes.isdisjoint(way.classes):
                shares[way.from_lane].append(way.green)
        if all(share is None for lane in shares.values() for share in lane):
            return None
        return sum(sum(share or 1.0 for share in lane) / len(lane) for lane in shares.values())


def read_lane(lane: Element) -> Lane:
    speed = lane.number("speed")
    return Lane(lane.number("length"), speed, permitted(lane) if speed else frozenset())


def permitted(element: Element) -> frozenset[str]:
    """The classes of road vehicles that a lane or a connection allows."""
    return _permitted(element.get("allow"), element.get("disallow"))


@functools.lru_cache(maxsize=1024)
def _permitted(allow: str, disallow: str) -> frozenset[str]:
    named = {class_name(name) for name in (allow or disallow).split()}
    chosen = ROAD_CLASSES if "all" in named else ROAD_CLASSES & named
    return (chosen if allow else ROAD_CLASSES - chosen) | {"ignoring"}
