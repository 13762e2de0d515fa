"""The network, its demand and the clock: everything a simulation starts from."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from unsim_torch._core.errors import number, some, unknown
from unsim_torch._core.junctions import JunctionData, Name
from unsim_torch._core.records import Demand, DemandLayout, Link, Node, Route, Turn, limit
from unsim_torch._core.timestep import count_steps, pick_step


class Scenario(JunctionData):
    """A road network with time-dependent demand. SI units: m, s, veh.

    Names are stored as text, so `1` and `"1"` name the same thing. Links, nodes, OD pairs,
    origins and destinations keep the order of their first mention.

    Args:
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one from the links, and the layer says which.

    Attributes:
        crs: The coordinate system of the nodes' x and y, such as "EPSG:4326", if it is known.
        street_names: The street that a link belongs to, where that is known. For reports.
        detector_links: The link of each detector, for counts that name only their detector.
    """

    crs: str | None

    def __init__(self, duration: float, dt: float | None = None) -> None:
        super().__init__()
        self._duration = number("duration", duration, positive=True)
        self._dt = None if dt is None else number("dt", dt, positive=True)
        if self._dt is not None and self._dt > self._duration:
            raise ValueError(f"dt ({dt} s) is longer than the duration ({duration} s). Lower dt.")
        self.crs = None
        self.street_names: dict[str, str] = {}
        self.detector_links: dict[str, str] = {}
        self._nodes: dict[str, Node] = {}
        self._links: dict[str, Link] = {}
        self._demands: list[Demand] = []
        self._routes: dict[int, Route] = {}  # by position in `_demands`, where one was given
        self._demand_times: tuple[float, ...] | None = None
        self._banned: dict[Turn, bool | None] = {}  # true if given routes are exempt
        self._fractions: dict[Turn, float] = {}
        self._layout: DemandLayout | None = None
        self._index: dict[str, dict[Any, int]] = {
            kind: {} for kind in ("node", "link", "OD pair", "origin", "destination")
        }

    def add_node(
        self,
        name: Name,
        x: float = 0.0,
        y: float = 0.0,
        *,
        through: bool = True,
        capacity: float | None = None,
    ) -> None:
        """Add a node. `x` and `y` serve plots only.

        With `through=False` trips may start or end here but not pass. `capacity` (veh/s)
        limits the total flow through the node.
        """
        name = self._new_name("node", name)
        what = f"Node {name!r}:"
        x, y = number(f"{what} x", x), number(f"{what} y", y)
        self._nodes[name] = Node(name, x, y, bool(through), limit(f"{what} capacity", capacity))
        self._mention("node", name)

    def add_link(
        self,
        name: Name,
        from_node: Name,
        to_node: Name,
        length: float,
        free_flow_speed: float = 20.0,
        capacity: float = 0.8,
        jam_density: float = 0.2,
        merge_priority: float = 1.0,
        *,
        lanes: float = 1,
        toll: float = 0.0,
        outflow_capacity: float | None = None,
        inflow_capacity: float | None = None,
    ) -> None:
        """Add a one-way link with a triangular fundamental diagram.

        Args:
            length: m. Zero makes a connector, which takes one step.
            free_flow_speed: m/s.
            capacity: veh/s, all lanes together.
            jam_density: veh/m, all lanes together.
            merge_priority: Weight of the link's claim on scarce space downstream.
            lanes: What the lanes of a movement are counted against. It scales nothing.
            toll: Seconds of travel time that route choice adds.
            outflow_capacity: A further limit at the link's exit (veh/s).
            inflow_capacity: A further limit at its entrance (veh/s).
        """
        name = self._new_name("link", name)
        ends = [self._known_node(node, f"link {name!r}") for node in (from_node, to_node)]
        values = length, free_flow_speed, capacity, jam_density, merge_priority, lanes, toll
        link = Link(name, ends[0], ends[1], *values, outflow_capacity, inflow_capacity)
        self._links[name] = link.checked()
        self._mention("link", name)

    def change_link(self, name: Name, **values: float | None) -> None:
        """Give a link other values, by their names in `add_link`. Its name and its ends stay."""
        link = self.link(name)
        for field in (field for field in values if field not in Link._fields[3:]):
            raise unknown("value of a link", field, Link._fields[3:])
        self._links[link.name] = link._replace(**values).checked()  # type: ignore[arg-type]

    def remove_link(self, name: Name) -> None:
        """Remove a link, with its turns' bans, movements and lights. Later links move up by one."""
        name, cure = self.link(name).name, "close it with change_link(..., inflow_capacity=0)"
        if pairs := dict.fromkeys(x[:2] for x in self._routes.values() if name in x.links):
            raise ValueError(
                f"Link {name!r} is on the given routes of the OD pairs {some(pairs)}. Give those "
                f"trips other routes, or {cure}."
            )
        for turn in (x for x, share in self._fractions.items() if share and x.outlink == name):
            raise ValueError(f"{turn} has a turning fraction. Move it to other turns, or {cure}.")
        del self._links[name]
        self._index["link"] = {link: row for row, link in enumerate(self._links)}
        self.street_names.pop(name, None)
        self.detector_links = {k: x for k, x in self.detector_links.items() if x != name}
        self._banned = {k: x for k, x in self._banned.items() if name not in k[1:]}
        self._fractions = {k: x for k, x in self._fractions.items() if name not in k[1:]}
        self._forget_turns(name)

    def add_demand(
        self,
        origin: Name,
        destination: Name | None,
        start: float,
        end: float,
        flow: float | None = None,
        *,
        volume: float | None = None,
        route: Sequence[Name] | None = None,
        scheduled: bool = False,
    ) -> None:
        """Add trips at a steady rate from `start` to `end` (s). Overlapping demand adds up.

        Give either `flow` (veh/s) or `volume` (veh). Zero is allowed, and declares a pair to be
        estimated. `destination=None` suits `FixedTurns`, whose traffic has no destination.

        Args:
            route: The links from `origin` to `destination`, which `GivenRoutes` keeps them on.
            scheduled: The trips run to a timetable, so no estimate of demand changes them.
        """
        origin = self._known_node(origin, "a demand")
        if destination is not None:
            destination = self._known_node(destination, "a demand")
        what = f"Demand from {origin!r} to {destination!r}:"
        if origin == destination:
            raise ValueError(f"{what} a trip within one node uses no link. Leave it out.")
        start, end = number(f"{what} start", start, least=0), number(f"{what} end", end)
        if end <= start:
            raise ValueError(f"{what} end ({end:g} s) must be after start ({start:g} s).")
        if (flow is None) == (volume is None):
            raise ValueError(f"{what} give exactly one of flow (veh/s) and volume (veh).")
        if flow is None:
            flow = number(f"{what} volume", volume, least=0) / (end - start)
        demand = Demand(origin, destination, start, end, number(f"{what} flow", flow, least=0))
        if self._demand_times is not None:
            _check_covered(self._demand_times, [demand])
        if route is not None or scheduled:
            links = () if route is None else self._path(what, origin, destination, route)
            self._routes[len(self._demands)] = Route(origin, destination, links, bool(scheduled))
        self._demands.append(demand)
        self._mention("OD pair", (origin, destination))
        self._mention("origin", origin)
        if destination is not None:
            self._mention("destination", destination)

    def ban_turn(self, inlink: Name, outlink: Name, *, except_routes: bool = False) -> None:
        """Forbid the movement from `inlink` to `outlink`.

        With `except_routes`, a given route may still take it, as a bus may enter a bus lane.
        """
        turn = self._turn(inlink, outlink)
        if self._fractions.get(turn):
            raise ValueError(f"{turn} has a turning fraction. Set it to 0 before banning the turn.")
        routes = () if except_routes else set(self._routes.values())
        for route in (x for x in routes if turn[1:] in [*itertools.pairwise(x.links)]):
            raise ValueError(
                f"{turn} is on a route from {route.origin!r} to {route.destination!r}. Pass "
                "except_routes=True, or give those trips another route."
            )
        self._banned[turn] = bool(except_routes)

    def set_turning_fraction(
        self, inlink: Name | None, outlink: Name | None, fraction: float
    ) -> None:
        """For `FixedTurns`: the share of `inlink`'s traffic that goes to `outlink`.

        `inlink=None` stands for the trips that start at `outlink`'s tail. `outlink=None` is
        traffic that leaves the network at `inlink`'s head, which becomes a destination.
        """
        turn = self._turn(inlink, outlink)
        fraction = number(f"The fraction of {turn}", fraction, least=0)
        if fraction > 1:
            raise ValueError(f"The fraction of {turn} must be at most 1, got {fraction:g}.")
        passes = inlink is not None and outlink is not None
        if fraction and (turn in self._banned or (passes and not self._nodes[turn.node].through)):
            raise ValueError(f"{turn} is banned or passes a node with through=False. Use 0.")
        self._fractions[turn] = fraction
        if outlink is None:
            self._mention("destination", turn.node)

    @property
    def duration(self) -> float:
        """Simulated time (s)."""
        return self._duration

    @property
    def dt(self) -> float:
        """The time step (s): as given, or picked from the links added so far."""
        if self._dt is not None:
            return self._dt
        times = [self._least_time(link) for link in self._links.values()]
        return pick_step(self._duration, times)

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return count_steps(self._duration, self.dt)

    @property
    def nodes(self) -> list[str]:
        """Node names."""
        return list(self._nodes)

    @property
    def links(self) -> list[str]:
        """Link names."""
        return list(self._links)

    @property
    def od_pairs(self) -> list[tuple[str, str | None]]:
        """(origin, destination) of each row of the demand."""
        return list(self._index["OD pair"])

    @property
    def origins(self) -> list[str]:
        """Nodes where trips start."""
        return list(self._index["origin"])

    @property
    def destinations(self) -> list[str]:
        """Nodes where trips end."""
        return list(self._index["destination"])

    @property
    def demands(self) -> list[Demand]:
        """Every demand as it was added."""
        return list(self._demands)

    @property
    def routes(self) -> list[Route]:
        """The rows of `route_matrix`, in the order of `od_pairs`. Each pair has at least one."""
        pairs = self._index["OD pair"]
        return sorted(dict.fromkeys(self.demand_routes), key=lambda route: pairs[route[:2]])

    @property
    def demand_routes(self) -> list[Route]:
        """The route of each of `demands`."""
        return [self._routes.get(k) or Route(*x[:2]) for k, x in enumerate(self._demands)]

    @property
    def banned_turns(self) -> list[Turn]:
        """The turns given to `ban_turn`."""
        return list(self._banned)

    @property
    def turning_fractions(self) -> dict[Turn, float]:
        """The fractions given to `set_turning_fraction`."""
        return dict(self._fractions)

    @property
    def demand_times(self) -> list[float]:
        """Edges (s) of the demand periods: by default every start and end that was added.

        Assign other edges to get other periods. Each period keeps its volume.
        """
        if self._demand_times is not None:
            return list(self._demand_times)
        edges = {time for demand in self._demands for time in (demand.start, demand.end)}
        return sorted(edges) or [0.0, self._duration]

    @demand_times.setter
    def demand_times(self, times: Iterable[float]) -> None:
        edges = tuple(number("demand_times", time, least=0) for time in times)
        if len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise ValueError(f"demand_times needs two or more increasing times, got {edges}.")
        _check_covered(edges, self._demands)
        self._demand_times = edges

    def demand_matrix(self) -> np.ndarray:
        """Mean demand in each period: (OD pairs, periods), veh/s."""
        return self._matrix(self._index["OD pair"], [demand[:2] for demand in self._demands])

    def route_matrix(self) -> np.ndarray:
        """The same by route: (routes, periods), veh/s."""
        return self._matrix({x: row for row, x in enumerate(self.routes)}, self.demand_routes)

    def node(self, name: Name) -> Node:
        """The record of a node."""
        self.node_index(name)
        return self._nodes[str(name)]

    def link(self, name: Name) -> Link:
        """The record of a link."""
        self.link_index(name)
        return self._links[str(name)]

    def node_index(self, name: Name) -> int:
        """Position of a node in `nodes`."""
        return self._find("node", str(name))

    def link_index(self, name: Name) -> int:
        """Position of a link in `links`."""
        return self._find("link", str(name))

    def origin_index(self, name: Name) -> int:
        """Position of a node in `origins`."""
        return self._find("origin", str(name))

    def destination_index(self, name: Name) -> int:
        """Position of a node in `destinations`."""
        return self._find("destination", str(name))

    def od_index(self, origin: Name, destination: Name | None) -> int:
        """Position of a pair in `od_pairs`."""
        pair = (str(origin), None if destination is None else str(destination))
        return self._find("OD pair", pair)

    def copy(self) -> "Scenario":
        """An independent copy."""
        other = copy.copy(self)
        other.__dict__.update({key: copy.copy(value) for key, value in vars(self).items()})
        other._index = {kind: dict(index) for kind, index in self._index.items()}
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the attributes that came later."""
        vars(self).update(vars(Scenario(state["_duration"])) | state)

    def __repr__(self) -> str:
        return (
            f"Scenario({len(self._nodes):,} nodes, {len(self._links):,} links, "
            f"{len(self._index['OD pair']):,} OD pairs, duration={self._duration:g}, "
            f"dt={self.dt:g})"
        )

    def _least_time(self, link: Link) -> float:
        """To cover a link and the junction at its end, s."""
        crossings = (group.crossing_time for group in self._lane_groups.get(link.name, ()))
        return link.length / link.free_flow_speed + min(crossings, default=0.0)

    def _matrix(self, rows: dict[Any, int], keys: Sequence[Any]) -> np.ndarray:
        """Each demand's mean flow in each period, added to the row of its key."""
        edges = np.array(self.demand_times)
        flows = np.zeros((len(rows), len(edges) - 1))
        shares: dict[tuple[float, float], np.ndarray] = {}
        for key, (_, _, start, end, flow) in zip(keys, self._demands, strict=True):
            if (start, end) not in shares:
                shares[start, end] = np.diff(edges.clip(start, end)) / np.diff(edges)
            flows[rows[key]] += flow * shares[start, end]
        return flows

    def _path(
        self, what: str, origin: str, destination: str | None, route: Sequence[Name]
    ) -> tuple[str, ...]:
        """The names of a route's links, if a vehicle can drive them in that order."""
        if isinstance(route, str) or not isinstance(route, Iterable):
            raise ValueError(f"{what} route must be a list of links, got {route!r}.")
        try:
            links = [self.link(name) for name in route]
            turns = [self._turn(a.name, b.name) for a, b in itertools.pairwise(links)]
        except ValueError as error:
            raise ValueError(f"{what} its route is broken. {error}") from None
        if not links:
            raise ValueError(f"{what} route is empty. List its links, or leave it out.")
        if (links[0].from_node, links[-1].to_node) != (origin, destination):
            raise ValueError(
                f"{what} its route leads from {links[0].from_node!r} to {links[-1].to_node!r}. "
                "List the links from the origin to the destination."
            )
        for turn in turns:
            if not (self._nodes[turn.node].through and self._banned.get(turn, True)):
                raise ValueError(
                    f"{what} its route takes {turn}, which is banned or passes a node with "
                    "through=False. Give another route, or ban the turn with except_routes=True."
                )
        return tuple(link.name for link in links)

    def _find(self, kind: str, key: object) -> int:
        if key not in self._index[kind]:
            raise unknown(kind, key, self._index[kind])
        return self._index[kind][key]

    def _mention(self, kind: str, key: object) -> None:
        self._index[kind].setdefault(key, len(self._index[kind]))

    def _new_name(self, kind: str, name: Name) -> str:
        if name is None or not str(name):
            raise ValueError(f"A {kind} needs a name, got {name!r}.")
        if str(name) in self._index[kind]:
            raise ValueError(f"Duplicate {kind} name {str(name)!r}. Give each {kind} its own name.")
        return str(name)

    def _known_node(self, name: Name, user: str) -> str:
        if str(name) not in self._nodes:
            raise unknown("node", str(name), self._nodes, f"Add it before {user} uses it.")
        return str(name)

    def _turn(self, inlink: Name | None, outlink: Name | None) -> Turn:
        before = None if inlink is None else self.link(inlink)
        after = None if outlink is None else self.link(outlink)
        if before is None:
            if after is None:
                raise ValueError("A turn needs an inlink, an outlink or both.")
            return Turn(after.from_node, None, after.name)
        if after is not None and before.to_node != after.from_node:
            raise ValueError(
                f"No turn leads from link {before.name!r} to link {after.name!r}: the first ends "
                f"at node {before.to_node!r} and the second starts at {after.from_node!r}."
            )
        return Turn(before.to_node, before.name, None if after is None else after.name)


def _check_covered(edges: tuple[float, ...], demands: Iterable[Demand]) -> None:
    for demand in demands:
        if demand.start < edges[0] or demand.end > edges[-1]:
            raise ValueError(
                f"Demand from {demand.origin!r} to {demand.destination!r} over {demand.start:g}-"
                f"{demand.end:g} s lies outside demand_times ({edges[0]:g}-{edges[-1]:g} s). "
                "Widen demand_times."
            )
