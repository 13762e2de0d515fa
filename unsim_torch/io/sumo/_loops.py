"""Where SUMO's induction loops lie, and which of them count one cross-section of an edge."""

import math
import os
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from unsim_torch._core.errors import some, warn
from unsim_torch.io._omissions import Omissions
from unsim_torch.io.sumo._config import with_includes
from unsim_torch.io.sumo._source import source_of
from unsim_torch.scenario import Scenario

_TAGS = ("inductionLoop", "e1Detector", "detectorDefinition")
_STAGGER = 25.0  # Few vehicles change lanes within this many metres.


class Loop(NamedTuple):
    """An induction loop. If its definition was not read, only its link is known.

    Attributes:
        position: From the link's start (m).
        period: The interval of its output (s), or 0.
        types: The vehicle types that it counts, or none for all.
    """

    link: str
    lane: str = ""
    position: float = 0.0
    period: float = 0.0
    types: frozenset[str] = frozenset()

    def overlaps(self, other: "Loop") -> bool:
        """Would both count one vehicle on its way along a lane?"""
        apart = self.types and other.types and self.types.isdisjoint(other.types)
        return bool(self.lane) and self.lane == other.lane and not apart


def read_loops(scenario: Scenario) -> dict[str, Loop]:
    """The scenario's detectors, with what its additional files say of them."""
    loops = {name: Loop(link) for name, link in scenario.detector_links.items()}
    lengths = {name: scenario.link(name).length for name in scenario.links}
    files = filter(os.path.isfile, source_of(scenario).additional)
    for element in (x for file in files for x in with_includes(file) if x.tag in _TAGS):
        link, _, lane = element.text("lane").strip().rpartition("_")
        if scenario.detector_links.get(element.text("id")) != link:
            continue  # The user has moved or removed the detector since.
        position = element.number("pos", 0.0, least=-math.inf)
        loops[element.text("id")] = Loop(
            "" if element.get("detectPersons", "none") not in ("", "none") else link,
            lane,
            position + lengths.get(link, 0) * (position < 0),  # SUMO counts back from the end.
            element.number("period", element.number("freq", 0.0)),
            frozenset(element.get("vTypes").split()),
        )
    return loops


def cross_sections(
    source: str, scenario: Scenario, loops: dict[str, Loop], omissions: Omissions
) -> dict[str, list[str]]:
    """For each link, the loops whose counts add up to its count.

    Every cross-section of a link sees the same vehicles, so the one with the most lanes is used.
    """
    by_link, links = defaultdict(list), set(scenario.links)
    for name, loop in loops.items():
        if loop.link in links:
            by_link[loop.link].append(name)
        else:
            omissions.add("loops that count no vehicles on the scenario's links", name)
    chosen, covered = {}, {}
    for link, names in by_link.items():
        sections: list[list[str]] = []
        for name in sorted(names, key=lambda name: loops[name].position):
            section = next((x for x in sections if _joins(loops[name], [loops[n] for n in x])), [])
            sections += [] if section else [section]
            section.append(name)
        chosen[link] = max(sections, key=lambda section: _lanes(section, loops))
        covered[link] = _lanes(chosen[link], loops)
        others = (name for name in names if name not in chosen[link])
        omissions.add("loops that count a link's vehicles a second time", *others)
    _check_lanes(source, scenario, covered, [x for x in chosen if not loops[chosen[x][0]].lane])
    if typed := [name for names in chosen.values() for name in names if loops[name].types]:
        warn(
            f"{source}: the loops {some(typed)} count only some vehicle types, and are compared "
            "with all traffic. Check that no type is missing."
        )
    return chosen


def _joins(loop: Loop, section: list[Loop]) -> bool:
    near = loop.position - section[0].position <= _STAGGER
    return near and not any(map(loop.overlaps, section))


def _lanes(section: list[str], loops: dict[str, Loop]) -> int:
    return len({loops[name].lane or name for name in section})


def _check_lanes(
    source: str, scenario: Scenario, covered: dict[str, int], unplaced: Collection[str]
) -> None:
    """Check the lanes with loops, `covered`. On `unplaced` links each loop counts as one lane."""
    lanes = {link: scenario.link(link).lanes for link in covered}
    if doubtful := [link for link in unplaced if covered[link] > 1]:
        cure = "Read the network with the additional file that defines them, which places them."
        if crowded := [link for link in doubtful if covered[link] > lanes[link]]:
            raise ValueError(f"{source}: links {some(crowded)} have more loops than lanes. {cure}")
        warn(f"{source}: the loops of {some(doubtful)} are taken to lie side by side. {cure}")
    if short := [f"{x} ({n} of {lanes[x]:g} lanes)" for x, n in covered.items() if n < lanes[x]]:
        warn(
            f"{source}: some lanes have no loop, so the readings miss their vehicles: "
            f"{some(short)}. Add the other lanes' loops, or remove these."
        )
    if extra := [link for link, count in covered.items() if count > lanes[link]]:
        warn(
            f"{source}: links {some(extra)} have loops on more lanes than cars may use, and all "
            "are added up. Remove those of cycle lanes and footways."
        )
