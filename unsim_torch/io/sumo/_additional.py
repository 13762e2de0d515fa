"""Additional files, sorted by what their elements are for."""

from collections.abc import Iterable
from pathlib import Path

from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._config import with_includes

DEFINITIONS = ("vType", "vTypeDistribution", "route", "routeDistribution")
VEHICLES = ("flow", "trip", "vehicle")
TRAVELLERS = (*VEHICLES, "person", "personFlow", "container", "containerFlow", "interval")
STOPPING_PLACES = ("busStop", "trainStop", "containerStop", "chargingStation", "parkingArea")
_DETECTORS = {
    *("inductionLoop", "e1Detector", "instantInductionLoop", "detectorDefinition"),
    *("laneAreaDetector", "e2Detector"),
}
# These elements are outputs, drawings, or rail and power equipment, and change no road traffic.
_PASSIVE = {
    *("entryExitDetector", "e3Detector", "edgeData", "laneData", "routeProbe", "vTypeProbe"),
    *("timedEvent", "poly", "poi", "location", "metadata", "param"),
    *("overheadWire", "overheadWireSegment", "overheadWireClamp", "tractionSubstation"),
    *("railSignalConstraints", "deadlock"),
}


class Additional:
    """What the additional files hold.

    Attributes:
        traffic: Types, routes and vehicles, in the files' order.
        signals: Signal programs, and the timetables that switch between them.
        zones: The taz elements.
        stops: The edge of each stopping place, by its kind and id.
        detectors: The edge of each detector.
    """

    def __init__(self, paths: Iterable[Path] = (), omissions: Omissions | None = None) -> None:
        self.traffic: list[Element] = []
        self.signals: list[Element] = []
        self.zones: list[Element] = []
        self.stops: dict[tuple[str, str], str] = {}
        self.detectors: dict[str, str] = {}
        for element in (element for path in paths for element in with_includes(path)):
            if element.tag in DEFINITIONS or element.tag in TRAVELLERS:
                self.traffic.append(element)
            elif element.tag in ("tlLogic", "WAUT", "wautJunction"):
                self.signals.append(element)
            elif element.tag == "taz":
                self.zones.append(element)
            elif element.tag in STOPPING_PLACES:
                kind = element.tag.replace("train", "bus")  # SUMO has one list for the two
                self.stops[kind, element.text("id")] = edge_of(element.text("lane"))
            elif element.tag in _DETECTORS:
                lanes = element.get("lanes").split() or [element.text("lane")]
                self.detectors[element.text("id")] = edge_of(lanes[0])
            elif element.tag not in _PASSIVE and omissions is not None:
                omissions.add(f"<{element.tag}> elements", element.get("id", element.tag))


def edge_of(lane: str) -> str:
    """The edge of a lane, whose id has the form `edge_index`."""
    return lane.strip().rpartition("_")[0]
