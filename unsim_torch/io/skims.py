"""Travel times between zones, as CSV and OMX."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unsim_torch._core.files import FilePath, write_csv
from unsim_torch.io._trips import layout_of
from unsim_torch.io.omx import write_matrices
from unsim_torch.scenario import Scenario


class ZoneSkim(NamedTuple):
    origins: list[str]
    destinations: list[str]
    departures: Sequence[float]  # s
    times: np.ndarray  # (departures, origins, destinations) s, NaN where no trip gets there

    def write_csv(self, path: FilePath) -> None:
        """Write a row for each pair and departure, with an empty cell for an unknown time."""
        keys = itertools.product(self.departures, self.origins, self.destinations)
        rows = (
            (origin, destination, depart, "" if np.isnan(time) else round(time, 2))
            for (depart, origin, destination), time in zip(keys, self.times.flat, strict=True)
        )
        write_csv(path, ("o_zone_id", "d_zone_id", "depart", "travel_time_s"), rows)

    def write_omx(self, path: FilePath) -> None:
        """A square matrix time_1, time_2, ... for each departure."""

        def matrices() -> Iterator[tuple[str, np.ndarray, dict[str, object]]]:
            for number, (depart, times) in enumerate(zip(self.departures, self.times, strict=True)):
                yield f"time_{number + 1}", times.ravel(), {"depart": depart, "unit": "s"}

        pairs = list(itertools.product(self.origins, self.destinations))
        write_matrices(path, pairs, matrices(), np.nan)


def zones_of(scenario: Scenario, nodes: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The zones of these nodes, and each node's zone index. A node in no zone is its own zone."""
    layout = layout_of(scenario)
    zone = {node: name for name, own in (layout.zones if layout else {}).items() for node in own}
    numbers: dict[str, int] = {}
    found = [numbers.setdefault(zone.get(node, node), len(numbers)) for node in nodes]
    return list(numbers), np.array(found)


def by_zone(scenario: Scenario, departures: Sequence[float], times: np.ndarray) -> ZoneSkim:
    """Aggregate `Result.skim` to zones, as the mean of the finite times between their nodes."""
    origins, row = zones_of(scenario, scenario.origins)
    destinations, column = zones_of(scenario, scenario.destinations)
    total, count = np.zeros((2, len(departures), len(origins), len(destinations)))
    place, known = np.ix_(np.arange(len(departures)), row, column), np.isfinite(times)
    np.add.at(total, place, np.where(known, times, 0))
    np.add.at(count, place, known)
    return ZoneSkim(origins, destinations, departures, total / np.where(count, count, np.nan))
