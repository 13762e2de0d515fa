"""The main line between two detectors, and its ramps."""

from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import some, unknown
from unsim_torch.observations import Detectors, Observations
from unsim_torch.scenario import Scenario

MAIN_KINDS = ("freeway", "mainline", "motorway", "ml")


class Ramp(NamedTuple):
    """An on-ramp or off-ramp. `join` is the position of the main-line link just after it."""

    link: str
    detector: str | None
    join: int
    entering: bool


class Layout(NamedTuple):
    """Links and detectors in driving order. The first and last detector are the ends.

    `sites` has the position in `links` of each detector's link, and `middles` the distance (m)
    from the start to the middle of each link.
    """

    links: list[str]
    detectors: list[str]
    ramps: list[Ramp]
    sites: list[int]
    middles: np.ndarray

    @property
    def counted(self) -> list[str]:
        """The detectors on ramps."""
        return [ramp.detector for ramp in self.ramps if ramp.detector is not None]


def find_layout(
    scenario: Scenario,
    data: Detectors,
    upstream: str | None = None,
    downstream: str | None = None,
    exclude: Collection[str] = (),
) -> Layout:
    """The longest corridor, or that between given ends. Detectors without readings are ignored."""
    ends = [name for name in (upstream, downstream) if name is not None]
    for name in (*ends, *exclude):
        if name not in data.links and name not in dict(data.faults):
            raise unknown("detector", name, data.links)
    if both := set(ends) & set(exclude):
        raise ValueError(f"Detector {some(both)} is an end of the corridor. Do not exclude it.")
    with_speeds = with_readings(data.speeds)
    alive = with_speeds | with_readings(data.counts)
    for name in set(ends) - alive:
        raise ValueError(f"Detector {name!r} has no usable readings. Choose another end.")
    sites = {name: x for name, x in data.links.items() if name in alive and name not in exclude}
    main = [name for name in sites if data.kinds[name].lower() in MAIN_KINDS]
    main = main or [name for name in sites if name in with_speeds]
    firsts, lasts = (main if end is None else [end] for end in (upstream, downstream))
    return layout_between(scenario, sites, firsts, lasts)


def layout_between(
    scenario: Scenario, sites: Mapping[str, str], firsts: list[str], lasts: list[str]
) -> Layout:
    """The longest corridor from one of `firsts` to one of `lasts`. `sites` maps ids to links."""
    roads = _Roads(scenario)
    routes = {
        (first, last): paths[sites[last]]
        for first in firsts
        for paths in [roads.paths_from(sites[first])]
        for last in lasts
        if len(paths.get(sites[last], ())) > 1
    }
    if not routes:
        raise ValueError(
            "A corridor needs two detectors with speeds, and a path from the first one's link to "
            "the second one's. Check the order of upstream and downstream."
        )
    (first, last), links = max(routes.items(), key=lambda route: len(route[1]))
    inside = [name for name in sites if sites[name] in links and name not in (first, last)]
    detectors = [first, *sorted(inside, key=lambda name: links.index(sites[name])), last]
    ramps = roads.ramps(links, {sites[name]: name for name in reversed(list(sites))})
    length = np.array([scenario.link(name).length for name in links])
    places = [links.index(sites[name]) for name in detectors]
    return Layout(links, detectors, ramps, places, length.cumsum() - length / 2)


def with_readings(observations: Observations) -> set[str]:
    """The detectors that have at least one reading."""
    names = np.array(observations.detectors or [], dtype=str)
    return set(names[np.isfinite(observations.values).any(0)].tolist())


class _Roads:
    def __init__(self, scenario: Scenario) -> None:
        self._link = scenario.link
        self._into: dict[str, list[str]] = defaultdict(list)
        self._out_of: dict[str, list[str]] = defaultdict(list)
        for link in map(scenario.link, scenario.links):
            self._into[link.to_node].append(link.name)
            self._out_of[link.from_node].append(link.name)

    def paths_from(self, start: str) -> dict[str, list[str]]:
        """The path of fewest links to each link that can be reached."""
        paths, waiting = {start: [start]}, deque([start])
        while waiting:
            here = waiting.popleft()
            for link in self._onward(here, entering=False):
                if link not in paths:
                    paths[link] = [*paths[here], link]
                    waiting.append(link)
        return paths

    def ramps(self, links: list[str], detector_on: dict[str, str]) -> list[Ramp]:
        nodes = [self._link(link).from_node for link in links] + [self._link(links[-1]).to_node]
        ramps = []
        for join, node in enumerate(nodes[1:-1], 1):
            for entering, sides in ((True, self._into[node]), (False, self._out_of[node])):
                for side in sides:
                    # The opposite direction of a two-way road is no ramp.
                    if side in links or set(self._link(side)[1:3]) <= set(
                        nodes[join - 1 : join + 2]
                    ):
                        continue
                    found = [
                        detector_on[x] for x in self._chain(side, entering) if x in detector_on
                    ]
                    ramps.append(Ramp(side, found[0] if found else None, join, entering))
        return ramps

    def _onward(self, name: str, entering: bool) -> list[str]:
        """The links before `name` if `entering`, else those after it. No U-turns."""
        link = self._link(name)
        near = self._into[link.from_node] if entering else self._out_of[link.to_node]
        return [x for x in near if self._link(x)[1:3] != (link.to_node, link.from_node)]

    def _chain(self, link: str, entering: bool) -> list[str]:
        """`link`, and the links farther from the main line that carry the same vehicles."""
        chain = [link]
        while len(onward := self._onward(chain[-1], entering)) == 1:
            if onward[0] in chain or len(self._onward(onward[0], not entering)) > 1:
                break
            chain += onward
        return chain
