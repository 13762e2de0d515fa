"""Demand as a route file, or as tazRelations."""

import gzip
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any
from xml.sax.saxutils import quoteattr

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import some, warn
from unsim_torch._core.files import FilePath, atomic
from unsim_torch.io._parse.xml import Element
from unsim_torch.io._trips import layout_of
from unsim_torch.io.demand import zone_volumes
from unsim_torch.io.sumo.data import start_of
from unsim_torch.io.sumo.demand import RATES, ZONES, DemandFile
from unsim_torch.io.sumo.shares import Piece, rounded, share_out
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE
from unsim_torch.scenario import Scenario

# By default SUMO starts every vehicle from rest in one lane, which lets far fewer in than fit.
_ENTRY = {"departLane": "best", "departSpeed": "max"}
_REPLACED = {"depart", "begin", "end", "number", *RATES, *ZONES}
_NOT_IN_ID = re.compile(r"[\s|\\'\";,<>&]")


def write_sumo_demand(
    path: FilePath, scenario: Scenario, demand: Any = None, *, like: FilePath | None = None
) -> None:
    """Write demand as a route file that `sumo -n net.xml -r` runs.

    It has whole vehicles, sorted by departure. Rounding keeps the total, and each pair's total to
    within one vehicle.

    Args:
        path: The file to write. A name that ends in .gz is gzipped.
        scenario: A scenario from `read_sumo`.
        demand: (OD pairs, periods), veh/s, as an array or tensor. By default the scenario's.
        like: The demand file that the scenario was read from. Its ids, vehicle types and other
            attributes are kept, and what was not simulated stays as it is.
    """
    start = start_of(scenario)
    file = DemandFile(like, start)
    pieces, untouched = share_out(scenario, checked_demand(scenario, demand), file.entries, start)
    ids = _Ids(element.get("id") for element in (*file.others, *(e.element for e in file.entries)))
    elements = [_element(piece, ids) for piece in pieces] + untouched + file.others

    def departure(element: Element) -> float:
        key = "depart" if "depart" in element else "begin"
        return file.time(element, key) if element.get(key)[:1].isdigit() else start

    _write(path, "routes", [*file.definitions, *sorted(elements, key=departure)])


def write_sumo_od(path: FilePath, scenario: Scenario, demand: Any = None) -> None:
    """Write demand as tazRelations between the zones that the scenario was read with.

    Each period is an interval, with whole vehicles. The arguments are as in `write_sumo_demand`.
    """
    layout, start = layout_of(scenario), start_of(scenario)
    if layout is None:
        raise ValueError("The scenario has no zones. Read it from files that have some.")
    volumes = zone_volumes(scenario, demand)
    zones = layout.zones
    if outside := [pair for pair in volumes if not zones.keys() >= set(pair)]:
        warn(f"{path}: left out the trips that are not between zones: {some(outside)}.")
        volumes = {pair: volumes[pair] for pair in volumes if zones.keys() >= set(pair)}
    intervals = [
        Element(
            "interval", {"id": DEFAULT_TYPE, "begin": _time(start + a), "end": _time(start + b)}
        )
        for a, b in itertools.pairwise(scenario.demand_times)
    ]
    counts = iter(rounded([volume for row in volumes.values() for volume in row]))
    for (origin, destination), interval in itertools.product(volumes, intervals):
        relation = {"from": origin, "to": str(destination), "count": str(next(counts))}
        interval.children.append(Element("tazRelation", relation))
    _write(path, "data", intervals)


class _Ids:
    """Hands out each id once: first as it is, then with a number."""

    def __init__(self, present: Iterable[str]) -> None:
        self._taken = set(present)
        self._uses: dict[str, int] = defaultdict(int)

    def next(self, name: str, own: bool) -> str:
        while True:
            self._uses[name] += 1
            found = name if self._uses[name] == 1 else f"{name}#{self._uses[name]}"
            if found not in self._taken or (own and found == name):
                self._taken.add(found)
                return found


def _element(piece: Piece, ids: _Ids) -> Element:
    source = None if piece.entry is None else piece.entry.element
    if source is None or source.tag == "tazRelation":
        ends = piece.edges if source is None else (source.get("from"), source.get("to"))
        name = ids.next(_NOT_IN_ID.sub("_", "-".join(ends)), own=False)
        attributes, children = {"id": name, "from": "", "to": "", **_ENTRY}, []
    else:
        attributes = {k: v for k, v in source.attributes.items() if k not in _REPLACED}
        own = source.tag == "flow" or piece.single
        name = source.get("id", "trip") + ("" if own else "_more")
        attributes["id"], children = ids.next(name, own), source.children
    if source is None or not ("route" in source or source.all("route", "routeDistribution")):
        attributes["from"], attributes["to"] = piece.edges
    if source is not None and piece.single:
        return Element(source.tag, attributes | {"depart": _time(piece.begin)}, children=children)
    attributes |= {"begin": _time(piece.begin), "end": _time(piece.end)}
    return Element("flow", attributes | {"number": f"{piece.volume:.0f}"}, children=children)


def _time(seconds: float) -> str:
    return f"{seconds:.3f}".rstrip("0").removesuffix(".")


def _write(path: FilePath, root: str, elements: list[Element]) -> None:
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        *_lines(Element(root, {}, children=elements)),
    ]
    data = "\n".join([*lines, ""]).encode()
    with atomic(path) as temporary:
        temporary.write_bytes(gzip.compress(data, mtime=0) if temporary.suffix == ".gz" else data)


def _lines(element: Element, indent: str = "") -> Iterator[str]:
    attributes = "".join(f" {key}={quoteattr(text)}" for key, text in element.attributes.items())
    yield f"{indent}<{element.tag}{attributes}{'' if element.children else '/'}>"
    for child in element.children:
        yield from _lines(child, indent + "    ")
    if element.children:
        yield f"{indent}</{element.tag}>"
