"""Trip tables as Open Matrix (OMX) files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch._core.files import FilePath, atomic
from unsim_torch.io._extras import require
from unsim_torch.io._parse.text import plain_id
from unsim_torch.io._trips import Period, Profile, Trips, add_trips, layout_of, periods_of
from unsim_torch.io.demand import zone_volumes
from unsim_torch.io.scenario_file import without_demand
from unsim_torch.scenario import Scenario

_MOST_ZONES = 10_000


def read_omx(
    path: FilePath,
    scenario: Scenario,
    *,
    matrix: str | Mapping[str, tuple[float, float]] | None = None,
    mapping: str | None = None,
    demand_scale: float = 1.0,
    profile: Profile | None = None,
) -> Scenario:
    """A copy of `scenario` whose demand is that of an OMX file, in vehicles from row to column.

    Args:
        matrix: The matrix to read, or {name: (start, end)} in seconds for several. By default the
            only one, or all of them if each has the attributes start and end.
        mapping: The lookup that holds the zone ids. By default the only one, or 1, 2, ... if there
            is none. Ids are the zones that the scenario was read with, or else its nodes.
        demand_scale: Factor on every volume.
        profile: When the trips of a matrix without times depart, as in `read_tntp`.
    """
    openmatrix = require("openmatrix", "omx")
    if not Path(path).is_file():
        raise ValueError(f"{path} not found.")
    zones = _zones(scenario)
    trips = []
    try:
        with openmatrix.open_file(str(path), "r") as file:
            for name, periods in _chosen(path, file, matrix, profile, scenario.duration).items():
                volumes = _volumes(f"{path}, matrix {name!r}", file[name])
                ids = _zone_ids(path, file, mapping, len(volumes))
                _check_cells(f"{path}, matrix {name!r}", volumes, ids, zones)
                cells = np.argwhere(volumes).tolist()
                trips += [Trips(ids[o], ids[d], float(volumes[o, d]), periods) for o, d in cells]
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is not an OMX file, or is damaged: {error}") from None
    result = without_demand(scenario)
    add_trips(result, str(path), trips, zones, demand_scale)
    return result


def write_omx(path: FilePath, scenario: Scenario, demand: Any = None) -> None:
    """Write one matrix of vehicles for each demand period, atomically.

    The matrices are period_1, period_2, ..., with the attributes start and end (s). The lookup
    "zone" has the ids. `demand` is (OD pairs, periods) in veh/s; by default the scenario's.
    """
    openmatrix = require("openmatrix", "omx")
    by_zone = zone_volumes(scenario, demand)
    if not by_zone or any(destination is None for _, destination in by_zone):
        raise ValueError("An OMX file needs demand with destinations. Use write_demand instead.")
    layout = layout_of(scenario)
    ids = list(
        dict.fromkeys(
            [
                *(layout.zones if layout and len(layout.zones) <= _MOST_ZONES else ()),
                *(str(z) for p in by_zone for z in p),
            ]
        )
    )
    whole = all(z.isdecimal() and len(z) < 19 and str(int(z)) == z for z in ids)
    ids.sort(key=int if whole else str)
    index: dict[str | None, int] = {zone: position for position, zone in enumerate(ids)}
    rows, columns = np.array([(index[o], index[d]) for o, d in by_zone]).T
    edges = scenario.demand_times
    with atomic(path) as temporary, openmatrix.open_file(str(temporary), "w") as file:
        for period, volumes in enumerate(np.array(list(by_zone.values())).T):
            table = np.zeros((len(ids), len(ids)))
            table[rows, columns] = volumes
            times = {"start": edges[period], "end": edges[period + 1]}
            file.create_matrix(f"period_{period + 1}", obj=table, attrs=times)
        file.create_mapping("zone", np.array([int(z) if whole else z.encode() for z in ids]))


def _zones(scenario: Scenario) -> dict[str, list[str]]:
    """The scenario's zones, and as zones of their own the other nodes that trips may use."""
    layout = layout_of(scenario)
    zones = layout.zones if layout else {}
    others = scenario.origins + scenario.destinations if zones else scenario.nodes
    zoned = {node for nodes in zones.values() for node in nodes}
    return {node: [node] for node in others if node not in zoned} | zones


def _chosen(
    path: FilePath,
    file: Any,
    matrix: str | Mapping[str, tuple[float, float]] | None,
    profile: Profile | None,
    duration: float,
) -> dict[str, list[Period]]:
    """The periods of each matrix to read."""
    held = file.list_matrices()
    names = held if matrix is None else [matrix] if isinstance(matrix, str) else list(matrix)
    times: dict[str, Any] = {}
    for name in names:
        if name not in held:
            raise ValueError(f"{path}: {unknown('matrix', name, held)}")
        attributes = file[name].attrs
        if isinstance(matrix, Mapping):
            times[name] = matrix[name]
        elif profile is None and "start" in attributes and "end" in attributes:
            times[name] = (attributes["start"], attributes["end"])
    if times and profile is not None:
        raise ValueError("Give times in matrix or in profile, not in both.")
    if names and len(times) == len(names):
        periods = {
            name: periods_of([(start, end, 1)], duration) for name, (start, end) in times.items()
        }
        return dict(sorted(periods.items(), key=lambda item: item[1]))
    if len(names) != 1:
        raise ValueError(
            f"{path} holds the matrices {some(held, 12) or '(none)'}. Choose with matrix='name', "
            "or give each its times with matrix={'name': (start, end), ...}."
        )
    return {names[0]: periods_of(profile, duration)}


def _volumes(where: str, matrix: Any) -> np.ndarray:
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] > _MOST_ZONES:
        raise ValueError(f"{where} must be square, of up to {_MOST_ZONES:,} zones. Got {shape}.")
    volumes = np.array(matrix, dtype=float)
    if "NA" in matrix.attrs:
        mark = np.asarray(matrix.attrs["NA"], dtype=float)
        unset = ((volumes == mark) | (np.isnan(volumes) & np.isnan(mark))) & (volumes != 0)
        if unset.any():
            warn(f"{where}: {unset.sum():,} cells are marked as missing, and count as no trips.")
        volumes[unset] = 0
    return volumes


def _zone_ids(path: FilePath, file: Any, mapping: str | None, count: int) -> list[str]:
    held = file.list_mappings()
    if mapping is None and not held:
        return [str(zone) for zone in range(1, count + 1)]
    if mapping is None and len(held) > 1:
        raise ValueError(f"{path} holds the lookups {some(held, 12)}. Choose one with mapping=.")
    if mapping is not None and mapping not in held:
        raise ValueError(f"{path}: {unknown('mapping', mapping, held)}")
    entries = file.map_entries(mapping or held[0])
    ids = [
        plain_id(entry.decode() if isinstance(entry, bytes) else str(entry)) for entry in entries
    ]
    if len(ids) != count or len(set(ids)) != count:
        raise ValueError(f"{path}: lookup {mapping or held[0]!r} needs {count} different zone ids.")
    return ids


def _check_cells(
    where: str, volumes: np.ndarray, ids: list[str], zones: Mapping[str, list[str]]
) -> None:
    bad = np.argwhere(~np.isfinite(volumes) | (volumes < 0))
    if len(bad):
        row, column = bad[0]
        raise ValueError(
            f"{where}: the volume from zone {ids[row]!r} to {ids[column]!r} must be finite and "
            f"not negative, got {volumes[row, column]}."
        )
    for position in np.flatnonzero(volumes.any(axis=0) | volumes.any(axis=1)):
        if ids[position] not in zones:
            raise ValueError(f"{where}: {unknown('zone', ids[position], zones)}")
