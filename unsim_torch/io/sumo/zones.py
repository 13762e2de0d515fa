"""Zones and junctions: the edges on which their trips start and end."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from unsim_torch._core.errors import unknown
from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._config import with_includes
from unsim_torch.io.sumo.demand import Place
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.terminals import END, START

_SIDES = {"tazSource": START, "tazSink": END}


class Zones:
    """The weights of each zone's sources and sinks. Without any taz, each edge is a zone.

    Args:
        path: A taz file.
        more: The taz elements of additional files.

    Attributes:
        given: Whether any taz is defined.
    """

    def __init__(
        self, path: FilePath | None, network: Network, more: Iterable[Element] = ()
    ) -> None:
        self._network = network
        self._weights: dict[str, dict[str, dict[str, float]]] = {}
        self._owner: dict[tuple[str, str], str] = {}
        for element in () if path is None else with_includes(path):
            if element.tag == "taz":
                self._add(element)
        if path is not None and not self._weights:
            raise ValueError(f"{path} has no <taz>. Give a file of traffic assignment zones.")
        self._weighted = set(self._weights)
        for element in more:
            if element.get("id") not in self._weighted:
                self._add(element)
        self.given = bool(self._weights)
        self._at_junction: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, road in network.roads.edges.items():
            self._at_junction[road.tail, START].append(name)
            self._at_junction[road.head, END].append(name)

    @property
    def names(self) -> Collection[str]:
        return self._weights.keys() if self.given else [*self._network.edges, *self._network.closed]

    def by_weight(self, place: Place, user: Element) -> bool:
        """Whether trips split over the place's edges by weight (od2trips) or take the best one."""
        return (
            bool(place.edge) or place.zone in self._weighted or user.tag in ("tazRelation", "row")
        )

    def choices(self, place: Place, side: str, user: Element) -> dict[Place, float]:
        """The edges that a place stands for, each with its zone, and their weights."""
        edge, zone = place
        if edge:
            self._network.is_open(edge, user)
            if not self.given:
                zone = edge
            elif zone not in self._weights:
                zone = self._owner.get((edge, side), "")
            return {Place(edge, zone): 1.0}
        by_junction = any("Junction" in name for name in user.attributes)
        if zone in self._weights:
            members = self._weights[zone][side].items()
            weighted = self.by_weight(place, user)
            return {Place(edge, zone): w for edge, w in members if w or not weighted}
        if zone in self._network.junctions and user.tag != "tazRelation":
            edges = self._at_junction[zone, side]
            return {found: 1.0 for e in edges for found in self.choices(Place(e, ""), side, user)}
        if by_junction:
            raise user.error(unknown("junction", zone, self._network.junctions))
        if not self.given:
            raise user.error(f"zone {zone!r} needs a taz file. Pass it as zones.")
        raise user.error(unknown("zone", zone, self._weights))

    def _add(self, taz: Element) -> None:
        zone = taz.text("id")
        if zone in self._weights:
            raise taz.error(f"zone {zone!r} is defined twice. Remove one.")
        self._weights[zone] = {START: {}, END: {}}
        members = [(e, side, 1.0, taz) for e in taz.get("edges").split() for side in (START, END)]
        members += [
            (child.text("id"), _SIDES[child.tag], child.number("weight", 1.0), child)
            for child in taz.all(*_SIDES)
        ]
        for edge, side, weight, element in members:
            self._network.is_open(edge, element)
            self._weights[zone][side][edge] = weight
            if weight:
                self._owner.setdefault((edge, side), zone)
