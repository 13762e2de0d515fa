"""Trip tables as Open Matrix (OMX) files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch._core.errors import some, unknown
from unsim_torch._core.files import FilePath, atomic, note_read
from unsim_torch.io._extras import require
from unsim_torch.io._omissions import Omissions, is_set
from unsim_torch.io._parse.clock import clock_time
from unsim_torch.io._parse.text import key, loose_id, plain_id
from unsim_torch.io._trips import Period, Profile, Trips, add_trips, layout_of, periods_of
from unsim_torch.io.demand import zone_volumes
from unsim_torch.io.scenario_file import without_demand
from unsim_torch.scenario import Scenario

_MOST_ZONES = 10_000
# Attributes of the format, of HDF5's libraries, and those that only describe a file.
_HARMLESS = (
    r"omx_.*|shape|class|version|title|flavor|filters|pytables_.*|na|start|end|year|date|created.*"
    r"|author|units?|mode|purpose|(time_?)?period|scenario"
)


def read_omx(
    path: FilePath,
    scenario: Scenario,
    *,
    matrix: str | Mapping[str, tuple[float, float]] | None = None,
    mapping: str | tuple[str, str] | None = None,
    demand_scale: float = 1.0,
    profile: Profile | None = None,
) -> Scenario:
    """A copy of `scenario` whose demand is that of an OMX file, in vehicles from row to column.

    Args:
        matrix: The matrix to read, or {name: (start, end)} in seconds for several. By default the
            only one, or all of them if each has the attributes start and end.
        mapping: The lookup that holds the zone ids, or one for the rows and one for the columns.
            By default the only one for each, or 1, 2, ... if there is none. Ids are the zones that
            the scenario was read with, or else its nodes.
        demand_scale: Factor on every volume.
        profile: When the trips of a matrix without times depart, as in `read_tntp`.
    """
    openmatrix = require("openmatrix", "omx")
    if not Path(path).is_file():
        raise ValueError(f"{path} not found.")
    note_read(path)
    zones = _zones(scenario)
    trips, omissions = [], Omissions()
    try:
        with openmatrix.open_file(str(path), "r") as file:
            omissions.add_fields("attributes", _attributes(file), _HARMLESS)
            for name, periods in _chosen(path, file, matrix, profile, scenario).items():
                where = f"{path}, matrix {name!r}"
                volumes = _volumes(where, file[name], omissions)
                ids = [
                    _zone_ids(path, file, mapping, volumes.shape, axis, zones) for axis in (0, 1)
                ]
                _check_cells(where, volumes, ids, zones)
                trips += [
                    Trips(ids[0][o], ids[1][d], float(volumes[o, d]), periods)
                    for o, d in np.argwhere(volumes).tolist()
                ]
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is not an OMX file, or is damaged: {error}") from None
    omissions.warn(path)
    result = without_demand(scenario)
    add_trips(result, str(path), trips, zones, demand_scale)
    return result


def write_omx(path: FilePath, scenario: Scenario, demand: Any = None) -> None:
    """Write one matrix of vehicles for each demand period, atomically.

    The matrices are period_1, period_2, ..., with the attributes start and end (s). The lookup
    "zone" has the ids. `demand` is (OD pairs, periods) in veh/s; by default the scenario's.
    """
    by_zone = zone_volumes(scenario, demand)
    if not by_zone or any(destination is None for _, destination in by_zone):
        raise ValueError("An OMX file needs demand with destinations. Use write_demand instead.")
    layout, edges = layout_of(scenario), scenario.demand_times
    matrices = (
        (f"period_{period + 1}", volumes, {"start": edges[period], "end": edges[period + 1]})
        for period, volumes in enumerate(np.array(list(by_zone.values())).T)
    )
    zones = layout.zones if layout and len(layout.zones) <= _MOST_ZONES else ()
    write_matrices(path, [(o, str(d)) for o, d in by_zone], matrices, 0.0, zones)


def write_matrices(
    path: FilePath,
    pairs: Sequence[tuple[str, str]],
    matrices: Iterable[tuple[str, np.ndarray, Mapping[str, object]]],
    elsewhere: float,
    zones: Iterable[str] = (),
) -> None:
    """Write OMX matrices, each given as a name, a value for each pair of zones, and attributes."""
    openmatrix = require("openmatrix", "omx")
    ids = list(dict.fromkeys([*zones, *(zone for pair in pairs for zone in pair)]))
    whole = all(z.isdecimal() and len(z) < 19 and str(int(z)) == z for z in ids)
    ids.sort(key=int if whole else str)
    index = {zone: position for position, zone in enumerate(ids)}
    rows, columns = np.array([(index[o], index[d]) for o, d in pairs]).T
    with atomic(path) as temporary, openmatrix.open_file(str(temporary), "w") as file:
        for name, values, attributes in matrices:
            table = np.full((len(ids), len(ids)), elsewhere)
            table[rows, columns] = values
            file.create_matrix(name, obj=table, attrs=dict(attributes))
        file.create_mapping("zone", np.array([int(z) if whole else z.encode() for z in ids]))


def _zones(scenario: Scenario) -> dict[str, list[str]]:
    """The scenario's zones, plus a zone for each other node that trips may use."""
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
    scenario: Scenario,
) -> dict[str, list[Period]]:
    """The periods of each matrix to read."""
    held, duration = file.list_matrices(), scenario.duration
    names = held if matrix is None else [matrix] if isinstance(matrix, str) else list(matrix)
    times: dict[str, Any] = {}
    for name in names:
        if name not in held:
            raise ValueError(f"{path}: {unknown('matrix', name, held)}")
        attributes = file[name].attrs
        if isinstance(matrix, Mapping):
            times[name] = matrix[name]
        elif profile is None and "start" in attributes and "end" in attributes:
            times[name] = [_time(path, attributes, side, scenario) for side in ("start", "end")]
    if times and profile is not None:
        raise ValueError("Give times in matrix or in profile, not in both.")
    if names and len(times) == len(names):
        periods = {name: [_period(path, name, span)] for name, span in times.items()}
        return dict(sorted(periods.items(), key=lambda item: item[1]))
    if len(names) != 1:
        raise ValueError(
            f"{path} holds the matrices {some(held, 12) or '(none)'}. Choose with matrix='name', "
            "or give each its times with matrix={'name': (start, end), ...}."
        )
    return {names[0]: periods_of(profile, duration)}


def _time(path: FilePath, attributes: Any, side: str, scenario: Scenario) -> float:
    """Seconds from the simulation's start, for an attribute in seconds or like "07:30"."""
    text = _text(attributes[side])
    seconds = clock_time(f"{path}: the attribute {side}", text)[1]
    if ":" not in text and not re.fullmatch(r"0\d{3}", text):
        return seconds
    layout = layout_of(scenario)
    if layout is None or layout.start_time is None:
        raise ValueError(
            f"{path} has the clock time {text}, and the scenario was read without a start_time. "
            "Give times in seconds, with matrix={'name': (start, end), ...}."
        )
    return seconds - layout.start_time


def _period(path: FilePath, name: str, span: Any) -> Period:
    try:
        start, end = span
        return periods_of([(start, end, 1)], 1)[0]
    except (TypeError, ValueError):
        raise ValueError(
            f"{path}: matrix {name!r} needs (start, end) in seconds from the simulation's start, "
            f"with 0 <= start < end. Got {span!r}."
        ) from None


def _text(value: Any) -> str:
    """An attribute or an id. Some tools store one value as an array, or pad text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return plain_id(text.strip("\0 "))


def _attributes(node: Any) -> dict[str, list[str]]:
    return {name: [_text(value)] for name, value in node.attrs.items()}


def _volumes(where: str, matrix: Any, omissions: Omissions) -> np.ndarray:
    shape = tuple(getattr(matrix, "shape", ()))
    if len(shape) != 2 or max(shape) > _MOST_ZONES or matrix.dtype.kind not in "fiub":
        raise ValueError(
            f"{where} must be a table of numbers, of up to {_MOST_ZONES:,} zones. Got {shape}."
        )
    attributes, name = _attributes(matrix), matrix.name.rpartition("/")[2]
    omissions.add_fields("attributes", attributes, f"{_HARMLESS}|pa_format")
    if any(key(n) == "paformat" and is_set(v[0]) for n, v in attributes.items()):
        reason = "the mark of a production-attraction table, whose rows are read as origins"
        omissions.add(reason, name)
    volumes = np.array(matrix, dtype=float)
    if "NA" in attributes:
        try:
            mark = float(attributes["NA"][0])
        except ValueError:  # R writes the text "NA"
            mark = np.nan
        # The missing-value mark may be stored with more digits than the cells.
        unset = np.isclose(volumes, mark, rtol=1e-7, atol=0, equal_nan=True) & (volumes != 0)
        if unset.any():
            omissions.add("cells that are marked as missing", f"{unset.sum():,} in {name}")
        volumes[unset] = 0
    return volumes


def _zone_ids(
    path: FilePath,
    file: Any,
    mapping: str | tuple[str, str] | None,
    shape: tuple[int, ...],
    axis: int,
    zones: Mapping[str, list[str]],
) -> list[str]:
    """The zone of each row (axis 0) or column (axis 1)."""
    held, side, count = file.list_mappings(), ("rows", "columns")[axis], shape[axis]
    named = [mapping] if isinstance(mapping, str) else list(mapping or ())
    for name in named:
        if name not in held:
            raise ValueError(f"{path}: {unknown('mapping', name, held)}")
    suited = [name for name in held if _applies(file.lookup[name], axis, count)]
    chosen = [named[axis]] if len(named) == 2 else named or suited
    if len(named) == 1 and named[0] not in suited:
        # If the named lookup suits only the other axis, the file's own lookup serves this one.
        chosen = suited if _applies(file.lookup[named[0]], 1 - axis, shape[1 - axis]) else named
    if len(chosen) > 1:
        raise ValueError(
            f"{path} holds the lookups {some(chosen, 12)} for its {side}. Choose one with "
            "mapping='name', or one for each side with mapping=('rows', 'columns')."
        )
    if not chosen and (held or shape[0] != shape[1]):
        raise ValueError(
            f"{path} has no lookup for its {count:,} {side}. If that of the other side serves, "
            "pass mapping=('name', 'name')."
        )
    ids = list(map(_text, file.map_entries(chosen[0]) if chosen else range(1, count + 1)))
    if len(ids) != count or len(set(ids)) != count:
        raise ValueError(f"{path}: lookup {chosen[0]!r} needs {count} different zone ids.")
    spelled = {loose_id(zone): zone for zone in zones}
    return [zone if zone in zones else spelled.get(loose_id(zone), zone) for zone in ids]


def _applies(lookup: Any, axis: int, count: int) -> bool:
    """Whether a lookup suits an axis. DIM, or dim from Java, ties it to rows (0) or columns (1)."""
    stated = [value for name, (value,) in _attributes(lookup).items() if name.lower() == "dim"]
    return lookup.shape == (count,) and str(1 - axis) not in stated


def _check_cells(
    where: str, volumes: np.ndarray, ids: list[list[str]], zones: Mapping[str, list[str]]
) -> None:
    bad = np.argwhere(~np.isfinite(volumes) | (volumes < 0))
    if len(bad):
        row, column = bad[0]
        raise ValueError(
            f"{where}: the volume from zone {ids[0][row]!r} to {ids[1][column]!r} must be finite "
            f"and not negative, got {volumes[row, column]}."
        )
    for axis, names in enumerate(ids):
        for position in np.flatnonzero(volumes.any(axis=1 - axis)):
            if names[position] not in zones:
                raise ValueError(f"{where}: {unknown('zone', names[position], zones)}")
