"""The main line between two detectors, its ramps, and their measurements on one time grid."""

from collections import defaultdict, deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch.observations import Detectors, Observations
from unsim_torch.scenario import Scenario

_MAIN_KINDS = ("freeway", "mainline", "motorway", "ml")


class Ramp(NamedTuple):
    """`join` is the position on the main line of the link just after the ramp."""

    detector: str
    join: int
    entering: bool


class Layout(NamedTuple):
    """Links and detectors in driving order. The first and last detector are the ends."""

    links: list[str]
    detectors: list[str]
    ramps: list[Ramp]


def find_layout(
    scenario: Scenario,
    data: Detectors,
    upstream: str | None,
    downstream: str | None,
    exclude: Collection[str],
) -> Layout:
    ends = [name for name in (upstream, downstream) if name is not None]
    for name in (*ends, *exclude):
        if name not in data.links:
            raise unknown("detector", name, data.links)
    if both := set(ends) & set(exclude):
        raise ValueError(f"Detector {some(both)} is an end of the corridor. Do not exclude it.")
    sites = {name: link for name, link in data.links.items() if name not in exclude}
    roads = _Roads(scenario)
    main = [name for name in sites if data.kinds[name].lower() in _MAIN_KINDS]
    main = main or [name for name in dict.fromkeys(data.speeds.detectors or ()) if name in sites]
    routes = {
        (first, last): paths[sites[last]]
        for first in (main if upstream is None else [upstream])
        for paths in [roads.paths_from(sites[first])]
        for last in (main if downstream is None else [downstream])
        if len(paths.get(sites[last], ())) > 1
    }
    if not routes:
        raise ValueError(
            "A corridor needs two detectors with speeds, and a path from the first one's link to "
            "the second one's. Check the order of upstream and downstream."
        )
    (first, last), links = max(routes.items(), key=lambda route: len(route[1]))
    inside = [name for name in sites if sites[name] in links and name not in (first, last)]
    inside.sort(key=lambda name: links.index(sites[name]))
    ramps = roads.ramps(links, {link: name for name, link in reversed(sites.items())})
    return Layout(links, [first, *inside, last], ramps)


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
        ramps, unmeasured = [], []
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
                    if found:
                        ramps.append(Ramp(found[0], join, entering))
                    else:
                        unmeasured.append(side)
        if unmeasured:
            warn(f"The ramps {some(unmeasured)} have no detector, and are taken to carry nothing.")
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


def interval_of(counts: Observations, names: list[str], duration: float) -> float:
    """The one length (s) of the named detectors' intervals, which must tile the duration."""
    rows = np.isin(counts.detectors or [], names)
    if not rows.any():
        raise ValueError(f"The detectors {some(names)} have no counts within the simulated time.")
    interval = float(np.median((counts.end - counts.start)[rows]))
    start, end = counts.start[rows] / interval, counts.end[rows] / interval
    edges = np.r_[start, duration / interval]
    if not (np.allclose(end - start, 1) and np.allclose(edges, edges.round(), rtol=0, atol=1e-6)):
        raise ValueError(
            f"The detectors' intervals must all last {interval:g} s and tile the simulation. Start "
            f"it on an interval's edge, and make its duration a multiple of {interval:g} s."
        )
    return interval


def on_grid(data: Observations, names: list[str], interval: float, count: int) -> np.ndarray:
    """(days, detectors, intervals), with NaN in the gaps."""
    grid = np.full((len(data.days), len(names), count), np.nan)
    owner, column = np.array(data.detectors or [], dtype=str), np.rint(data.start / interval)
    for position, name in enumerate(names):
        grid[:, position, column[owner == name].astype(int)] = data.values[:, owner == name]
    return grid


def filled(grid: np.ndarray, names: list[str], days: list[str], what: str) -> np.ndarray:
    """`grid` with its gaps interpolated in time, since a boundary needs a value at every moment."""
    gaps, full, time = np.isnan(grid), grid.copy(), np.arange(grid.shape[-1])
    for day, position in np.argwhere(gaps.any(-1)):
        seen = ~gaps[day, position]
        if not seen.any():
            raise ValueError(
                f"Detector {names[position]!r} drives the corridor, but has no {what} on day "
                f"{days[day]}. Leave out that day, or exclude the detector."
            )
        full[day, position] = np.interp(time, time[seen], grid[day, position, seen])
    if gaps.any():
        broken = some(name for name, bad in zip(names, gaps.any((0, 2)), strict=True) if bad)
        warn(f"{gaps.sum():,} missing {what} of detectors {broken} are interpolated in time.")
    return full
