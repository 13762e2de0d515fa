"""A net.xml file: the roads that cars may use, and every lane and connection beside them."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

from unsim_torch._core.errors import unknown
from unsim_torch._core.files import FilePath
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element, read_elements
from unsim_torch.io.sumo._roads import (
    CAR,
    Connection,
    Crossing,
    Lane,
    Road,
    Roads,
    permitted,
    read_lane,
)
from unsim_torch.io.sumo.signals import Signals


class Edge(NamedTuple):
    """Some lanes of an edge, usually the car lanes. Length (m) and limit (m/s) are their means."""

    tail: str
    head: str
    length: float
    speed: float
    lanes: frozenset[str]


class Network(NamedTuple):
    """Junctions with their coordinates, edges, and what happens at the end of each edge.

    Attributes:
        onward: The edges that each edge is connected to.
        green_lanes: For an edge with a fixed-time signal, the sum of its lanes' green shares.
        closed: The edges without a car lane.
        roads: The lanes, connections and signal programs, for every class of vehicle.
    """

    junctions: dict[str, tuple[float, float]]
    edges: dict[str, Edge]
    onward: dict[str, set[str]]
    green_lanes: dict[str, float]
    closed: set[str]
    roads: Roads = Roads(Signals())

    def is_open(self, edge: str, user: Element) -> bool:
        """May cars use the edge that `user` names?"""
        if edge not in self.edges and edge not in self.closed:
            raise user.error(unknown("edge", edge, self.edges))
        return edge in self.edges


def read_network(
    path: FilePath,
    omissions: Omissions | None = None,
    set_signals: Callable[[Signals], None] | None = None,
) -> Network:
    """Read a network, and warn of what it leaves out unless `omissions` gathers that.

    `set_signals` may change the network's programs before they give the green shares.
    """
    roads, left_out = Roads(Signals()), omissions or Omissions()
    network = Network({}, {}, {}, {}, set(), roads)
    connections, inner, junctions = [], _Junctions(), []
    for element in read_elements(path):
        if element.tag == "edge" and element.get("function", "normal") != "normal":
            inner.add_edge(element)
        elif element.tag == "edge":
            _add_edge(network, element)
        elif element.tag == "junction" and element.get("type") != "internal":
            x, y = (element.number(axis, 0.0, least=-math.inf) for axis in "xy")
            network.junctions[element.text("id")] = (x, y)
            junctions.append(element)
        elif element.tag == "tlLogic":
            roads.signals.add(element)
        elif element.tag == "type" and element.all("restriction"):
            left_out.add("speed limits by vehicle class, in edge types", element.get("id"))
        elif element.tag == "connection" and element.get("from") in inner.edges:
            inner.onward[f"{element.get('from')}_{element.get('fromLane')}"] = element
        elif element.tag == "connection":
            connections.append(element)
    if not network.edges:
        raise ValueError(
            f"{path} has no edge that cars can use. Give a network as SUMO's netconvert writes it."
        )
    for name, edge in roads.edges.items():
        for junction in (end for end in edge[:2] if end not in network.junctions):
            raise ValueError(f"{path} lacks junction {junction!r} of edge {name!r}. Rebuild it.")
    if set_signals is not None:
        set_signals(roads.signals)
    connections = [x for x in connections if x.get("to") not in inner.edges]
    for connection in connections:
        _connect(network, connection, inner, left_out)
    roads.gives_way_to = _right_of_way(junctions, connections)
    for name in network.edges:
        if (green := roads.green_lanes(name, frozenset([CAR]))) is not None:
            network.green_lanes[name] = green
    if omissions is None:
        left_out.add("edges without a car lane", *sorted(network.closed))
        left_out.warn(path)
    return network


def _right_of_way(
    junctions: list[Element], connections: list[Element]
) -> dict[Element, list[Element]]:
    """The connections that each connection yields to.

    A junction numbers its connections lane by lane, and a request's response has a bit for each.
    """
    leaving = defaultdict(list)
    for connection in connections:
        leaving[f"{connection.get('from')}_{connection.get('fromLane')}"].append(connection)
    found = {}
    for junction in junctions:
        ways = [way for lane in junction.get("incLanes").split() for way in leaving[lane]]
        for way, request in zip(ways, junction.all("request"), strict=False):
            bits = zip(ways, reversed(request.get("response")), strict=False)
            found[way] = [foe for foe, bit in bits if bit == "1"]
    return found


def _edge(road: Road, indices: Collection[str]) -> Edge:
    lanes = [lane for index, lane in road.lanes.items() if index in indices]
    length = sum(lane.length for lane in lanes) / len(lanes)
    speed = sum(lane.speed for lane in lanes) / len(lanes)
    return Edge(road.tail, road.head, length, speed, frozenset(indices))


class _Junctions:
    """The edges and lanes within junctions, and the connection that leaves each such lane."""

    def __init__(self) -> None:
        self.edges: set[str] = set()
        self.lanes: dict[str, Lane] = {}
        self.onward: dict[str, Element] = {}

    def add_edge(self, edge: Element) -> None:
        self.edges.add(edge.text("id"))
        if edge.get("function") == "internal":
            self.lanes |= {lane.get("id"): read_lane(lane) for lane in edge.all("lane")}

    def crossings(self, connection: Element) -> tuple[Crossing, ...]:
        found: dict[str, Crossing] = {}
        way: Element | None = connection
        while way is not None and (via := way.get("via")) in self.lanes and via not in found:
            gives_way = "tl" not in way and not way.get("state", "M").isupper()
            found[via] = Crossing(self.lanes[via], gives_way, way.get("dir") in ("t", "T"))
            way = self.onward.get(via)
        return tuple(found.values())


def _add_edge(network: Network, element: Element) -> None:
    name = element.text("id")
    if name in network.roads.edges:
        raise element.error(f"edge {name!r} is defined twice. Remove one.")
    if not element.all("lane"):
        raise element.error(f"edge {name!r} has no lanes. Build the network with netconvert.")
    lanes = {
        lane.get("index", str(index)): read_lane(lane)
        for index, lane in enumerate(element.all("lane"))
    }
    road = Road(element.text("from"), element.text("to"), lanes, element.get("name"))
    network.roads.edges[name] = road
    if car_lanes := road.lanes_for(CAR):
        network.edges[name] = _edge(road, car_lanes)
        network.onward[name] = set()
    else:
        network.closed.add(name)


def _connect(network: Network, element: Element, inner: _Junctions, omissions: Omissions) -> None:
    roads, classes = network.roads, permitted(element)
    before, after = element.text("from"), element.text("to")
    lanes = element.text("fromLane"), element.text("toLane")
    for edge, index in zip((before, after), lanes, strict=True):
        network.is_open(edge, element)
        lane = roads.edges[edge].lanes.get(index)
        classes &= frozenset() if lane is None else lane.classes
    if roads.edges[before].head != roads.edges[after].tail:
        return
    crossings = inner.crossings(element)
    for crossing in crossings:
        classes &= crossing.lane.classes
    # Signals of railways and cycle paths are not reported, since no simulated trip meets them.
    green = roads.signals.green_share(element, omissions if len(classes) > 1 else Omissions())
    way = Connection(*lanes, classes, green, crossings, element)
    roads.turns[before].setdefault(after, []).append(way)
    if CAR in classes and green == 0:
        omissions.add("turns that never get green", f"{before} to {after}")
    elif CAR in classes:
        network.onward[before].add(after)
