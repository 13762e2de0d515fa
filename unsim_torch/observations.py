"""Measurements to fit a model to: counts and speeds on links, and timed trips."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from unsim_torch._core.errors import unknown

ONLY_DAY = "1"


@dataclass(frozen=True)
class Site:
    """Where vehicles are counted. A count is the sum over everything that is listed.

    Attributes:
        entering: Links, counted at their entrance. Several make a screenline.
        leaving: Links, counted at their exit, with the vehicles whose trips end there.
        turns: Movements, as (inlink, outlink).
        origins: Nodes, for the trips that enter the network there.
        destinations: Nodes, for the trips that end there.
    """

    entering: Sequence[str] = ()
    leaving: Sequence[str] = ()
    turns: Sequence[tuple[str, str]] = ()
    origins: Sequence[str] = ()
    destinations: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("entering", "leaving", "origins", "destinations"):
            vars(self)[name] = tuple(_labels(name, getattr(self, name)))
        turns = (_labels("A turn, which is (inlink, outlink),", turn, 2) for turn in self.turns)
        vars(self)["turns"] = tuple(map(tuple, turns))
        if not any(vars(self).values()):
            raise ValueError("A Site needs at least one link, turn, origin or destination.")

    def __repr__(self) -> str:
        parts = (f"{name}={list(part)}" for name, part in vars(self).items() if part)
        return f"Site({', '.join(parts)})"


@dataclass(frozen=True, eq=False)
class Observations:
    """Counts or speeds, with one row for each place and interval.

    Attributes:
        links: The link of each row. With `sites`, any name for the row's site.
        start: (rows,), seconds from the simulation's start.
        end: (rows,), likewise.
        values: (days, rows), NaN for a gap. Vehicles that enter the link, or m/s.
            Values of shape (rows,) are taken as one day.
        days: The label of each day; by default "1", "2" and so on.
        kind: "count" or "speed".
        detectors: The detector of each row, where that is known.
        weights: (rows,), how much each row counts in a fit, relative to 1. 0 ignores the row.
        sites: What each row counts, if not just the vehicles that enter its link.
    """

    links: list[str]
    start: np.ndarray
    end: np.ndarray
    values: np.ndarray
    days: list[str] = field(default_factory=list)
    kind: Literal["count", "speed"] = "count"
    detectors: list[str] | None = None
    weights: np.ndarray | None = None
    sites: list[Site] | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("count", "speed"):
            raise ValueError(f"kind must be 'count' or 'speed', got {self.kind!r}.")
        links = _labels("links", self.links)
        start, end = (_floats(name, getattr(self, name), len(links)) for name in ("start", "end"))
        values = np.atleast_2d(_floats("values", self.values))
        if values.shape[1:] != (len(links),) or not len(values):
            raise ValueError(
                f"values must have shape (days, rows) with {len(links)} rows, got {values.shape}."
            )
        numbered = range(1, len(values) + 1)
        days = _labels("days", self.days if len(self.days) else numbered, len(values))
        if len(set(days)) < len(days):
            raise ValueError(f"days must differ from each other, got {days}.")
        timed = (start >= 0) & (start < end) & np.isfinite(end)
        _require(timed, links, "link", "needs finite times with 0 <= start < end")
        valid = ~((values < 0) | np.isinf(values)).any(axis=0)
        _require(valid, links, "link", f"has a negative or infinite {self.kind}. Use NaN for a gap")
        vars(self).update(links=links, start=start, end=end, values=values, days=days)
        if self.detectors is not None:
            vars(self)["detectors"] = _labels("detectors", self.detectors, len(links))
        if self.weights is not None:
            vars(self)["weights"] = weights = _floats("weights", self.weights, len(links))
            usable = np.isfinite(weights) & (weights >= 0)
            _require(usable, links, "link", "needs a finite weight of 0 or more")
        if self.sites is not None:
            vars(self)["sites"] = sites = list(self.sites)
            if self.kind != "count":
                raise ValueError("sites are for counts. A speed is measured on one link.")
            if len(sites) != len(links) or not all(isinstance(site, Site) for site in sites):
                raise ValueError(f"sites must be a list of {len(links)} Site, one for each row.")

    def __len__(self) -> int:
        return len(self.links)

    def __repr__(self) -> str:
        places = f"on {len(set(self.links)):,} links"
        if self.sites is not None:
            places = f"at {len(set(self.sites)):,} sites"
        return (
            f"Observations({len(self):,} {self.kind}s {places}, "
            f"{len(self.days)} days, {np.isnan(self.values).sum():,} gaps)"
        )

    @classmethod
    def join(cls, parts: Iterable["Observations"]) -> "Observations":
        """The rows of all `parts`, which are of one kind. A day that a part lacks is a gap."""
        parts = list(parts)
        if len({part.kind for part in parts}) != 1:
            raise ValueError("join needs one or more sets of counts, or of speeds, but not both.")
        days = list(dict.fromkeys(day for part in parts for day in part.days))
        blocks = [np.full((len(days), len(part)), np.nan) for part in parts]
        for block, part in zip(blocks, parts, strict=True):
            block[[days.index(day) for day in part.days]] = part.values

        def given(name: str) -> bool:
            return any(getattr(part, name) is not None for part in parts)

        detectors = [name for part in parts for name in part.detectors or part.links]
        return cls(
            [link for part in parts for link in part.links],
            np.concatenate([part.start for part in parts]),
            np.concatenate([part.end for part in parts]),
            np.concatenate(blocks, axis=1),
            days,
            parts[0].kind,
            detectors if given("detectors") else None,
            np.concatenate([_weights_of(part) for part in parts]) if given("weights") else None,
            [site for part in parts for site in _sites_of(part)] if given("sites") else None,
        )

    def select(
        self,
        *,
        links: Collection[object] | None = None,
        detectors: Collection[object] | None = None,
        days: Collection[object] | None = None,
    ) -> "Observations":
        """The observations of some links, detectors or days, in their present order."""
        keep = _among("link", self.links, links)
        if detectors is not None:
            keep &= _among("detector", self.detectors or [], detectors)
        rows, chosen = np.flatnonzero(keep), np.flatnonzero(_among("day", self.days, days))
        return replace(
            self,
            links=[self.links[row] for row in rows],
            start=self.start[rows],
            end=self.end[rows],
            values=self.values[np.ix_(chosen, rows)],
            days=[self.days[day] for day in chosen],
            detectors=self.detectors and [self.detectors[row] for row in rows],
            weights=None if self.weights is None else self.weights[rows],
            sites=self.sites and [self.sites[row] for row in rows],
        )


def _sites_of(counts: Observations) -> list[Site]:
    """The site of each row. By default it is the entrance of the row's link."""
    if counts.sites is not None:
        return counts.sites
    site = {link: Site(entering=[link]) for link in set(counts.links)}
    return [site[link] for link in counts.links]


def _terms_of(counts: Observations) -> dict[str, tuple[list[int], list[Any]]]:
    """For each field of `Site` in use, the row and the place of every term of the counts."""
    terms: dict[str, tuple[list[int], list[Any]]] = {}
    for row, site in enumerate(_sites_of(counts)):
        for kind, places in vars(site).items():
            for place in places:
                rows, names = terms.setdefault(kind, ([], []))
                rows.append(row)
                names.append(place)
    return terms


def _weights_of(observations: Observations) -> np.ndarray:
    """The weight of each row, which is 1 by default."""
    return np.ones(len(observations)) if observations.weights is None else observations.weights


@dataclass(frozen=True, eq=False)
class ProbeTrips:
    """Trips whose travel time was measured.

    Attributes:
        origins: The node where each trip starts.
        destinations: The node where it ends.
        depart: (trips,), seconds from the simulation's start.
        travel_time: (trips,), s.
        day: The label of each trip's day; by default "1".
    """

    origins: list[str]
    destinations: list[str]
    depart: np.ndarray
    travel_time: np.ndarray
    day: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        origins = _labels("origins", self.origins)
        count = len(origins)
        depart = _floats("depart", self.depart, count)
        time = _floats("travel_time", self.travel_time, count)
        _require(np.isfinite(depart) & (depart >= 0), origins, "origin", "needs depart >= 0")
        _require(np.isfinite(time) & (time > 0), origins, "origin", "needs travel_time > 0")
        vars(self).update(
            origins=origins,
            destinations=_labels("destinations", self.destinations, count),
            depart=depart,
            travel_time=time,
            day=_labels("day", self.day if len(self.day) else [ONLY_DAY] * count, count),
        )

    def __len__(self) -> int:
        return len(self.origins)

    def __repr__(self) -> str:
        return f"ProbeTrips({len(self):,} trips, {len(set(self.day))} days)"


@dataclass(frozen=True, eq=False)
class Detectors:
    """Detectors and what they measured.

    Attributes:
        counts: Vehicles in each interval. `counts.detectors` gives each row's detector.
        speeds: m/s, on the same days, for the detectors that measure speed.
        links: The link of each detector id.
        kinds: The kind of each detector id, such as "freeway" or "on-ramp"; "" if not given.
        start_time: The clock time of time 0, in seconds after midnight, if it is known.
        faults: (detector id, what is wrong) for all that `read_corridor` left out.
    """

    counts: Observations
    speeds: Observations
    links: dict[str, str]
    kinds: dict[str, str]
    start_time: float | None = None
    faults: tuple[tuple[str, str], ...] = ()

    def __repr__(self) -> str:
        return f"Detectors({len(self.links):,} detectors, {self.counts}, {self.speeds})"

    def of_kind(self, kind: str) -> list[str]:
        """The ids of the detectors of one kind."""
        if kind not in self.kinds.values():
            raise unknown("kind of detector", kind, dict.fromkeys(self.kinds.values()))
        return [detector for detector, its in self.kinds.items() if its == kind]


def _labels(name: str, values: Any, count: int | None = None) -> list[str]:
    if isinstance(values, str):
        raise ValueError(f"{name} must be a list of names, got the text {values!r}.")
    labels = [str(value) for value in (values.tolist() if hasattr(values, "tolist") else values)]
    if count is not None and len(labels) != count:
        raise ValueError(f"{name} must have {count} entries, got {len(labels)}.")
    return labels


def _floats(name: str, values: Any, count: int | None = None) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double()
    try:
        array = np.asarray(values, dtype=float).copy()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers.") from None
    if count is not None and array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), got {array.shape}.")
    return array


def _require(holds: np.ndarray, names: list[str], kind: str, problem: str) -> None:
    if not holds.all():
        row = int(holds.argmin())
        raise ValueError(f"Row {row} ({kind} {names[row]!r}) {problem}.")


def _among(kind: str, labels: list[str], wanted: Collection[object] | None) -> np.ndarray:
    if wanted is None:
        return np.ones(len(labels), dtype=bool)
    names = {wanted} if isinstance(wanted, str) else set(map(str, wanted))
    if strangers := names - set(labels):
        raise unknown(kind, min(strangers), dict.fromkeys(labels))
    return np.array([label in names for label in labels], dtype=bool)
