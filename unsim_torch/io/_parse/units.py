"""Units, and checks that a network's values suit the units it was read in."""

from itertools import product
from typing import Any

import numpy as np

from unsim_kernels.model.diagrams import FASTEST_ROAD
from unsim_torch._core.errors import number, warn
from unsim_torch.io._parse.text import key

# A unit's name, or its size in SI units.
Unit = str | float

HOUR = 3600.0
WAVE_SPEED = 5.0
LANE_CAPACITY = 1800.0
STREET_SPEED = 50 / 3.6
# Stands for "no time at all" while every value stays finite.
CONNECTOR_SPEED = 10 * FASTEST_ROAD

MILE = 1609.344
_UNITS = {
    "length": {
        "m meter metre": 1.0,
        "km kilometer kilometre": 1000.0,
        "ft foot feet": 0.3048,
        "mi mile": MILE,
        "yd yard": 0.9144,
    },
    "time": {"s sec second": 1.0, "min minute": 60.0, "h hr hour": HOUR},
    "speed": {
        "km/h kph kmph": 1 / 3.6,
        "mph": MILE / HOUR,
        "m/s mps": 1.0,
        "ft/s fps": 0.3048,
    },
}
_PLAUSIBLE = {"length": (5.0, 50e3), "speed": (2.5, 45.0)}
# Advice is held to a narrower range than input is.
_USUAL = {"length": (20.0, 20e3), "speed": (15 / 3.6, 135 / 3.6)}
_LEAST_CAPACITY = 50.0  # veh/h
_MOST_CAPACITY = 50.0  # veh/s
UNCHECKED = "If the values are right, pass check=False."


def unit_size(quantity: str, unit: Unit, what: str) -> float:
    """The size in SI units of a unit of length, time or speed."""
    if not isinstance(unit, str) or unit.replace(".", "", 1).isdigit():
        return number(what, unit, positive=True)
    spelled = key(unit)
    if size := _named(quantity, spelled):
        return size
    for cut in range(1, len(spelled)) if quantity == "speed" else ():  # any length per any time
        length, time = spelled[:cut], spelled[cut:].removeprefix("per")
        if _named("length", length) and _named("time", time):
            return _named("length", length) / _named("time", time)
    known = ", ".join(names.split()[0] for names in _UNITS[quantity])
    raise ValueError(f"{what}: unknown {quantity} unit {unit!r}. Use one of {known}.")


def check_lengths(source: str, lengths: np.ndarray, size: float, cure: str = "") -> None:
    """Refuse link lengths (m), read in a unit of `size` m, that no road network has."""
    middle = median(lengths)
    if _implausible("length", middle):
        cure = cure or suggest("length_unit", "length", middle / size)
        raise ValueError(
            f"{source}: the median link would be {middle / 1000:,.4g} km long, so the lengths "
            f"are probably in another unit. {cure} {UNCHECKED}"
        )


def check_speeds(source: str, speeds: np.ndarray, size: float, cure: str = "") -> None:
    """Refuse free-flow speeds (m/s), read in a unit of `size` m/s, that no road network has."""
    speeds = speeds[speeds < CONNECTOR_SPEED * 0.99]
    middle = median(speeds)
    cure = cure or suggest("speed_unit", "speed", middle / size)
    if _implausible("speed", middle):
        raise ValueError(
            f"{source}: the median free-flow speed would be {middle * 3.6:,.4g} km/h, so a unit "
            f"is probably wrong. {cure} {UNCHECKED}"
        )
    fast = int((speeds > _PLAUSIBLE["speed"][1]).sum())
    if fast:
        warn(
            f"{source}: {fast:,} of {len(speeds):,} links are faster than 162 km/h, up to "
            f"{speeds.max() * 3.6:,.0f} km/h. They are kept. If they are many, check the units."
        )


def check_capacities(source: str, capacities: np.ndarray, cure: str) -> None:
    """Refuse capacities (veh/h) that cannot be those of roads."""
    middle = median(capacities)
    if middle < _LEAST_CAPACITY:
        raise ValueError(
            f"{source}: the median capacity is {middle:g} veh/h, and one lane carries about "
            f"{LANE_CAPACITY:,.0f}. {cure} {UNCHECKED}"
        )


def check_si(source: str, lengths: np.ndarray, speeds: np.ndarray, capacities: np.ndarray) -> None:
    """Refuse link values that cannot be in m, m/s and veh/s."""
    check_lengths(source, lengths, 1.0, "Give them in metres.")
    check_speeds(source, speeds, 1.0, "Give speeds in m/s.")
    if median(capacities) > _MOST_CAPACITY:
        raise ValueError(
            f"{source}: the median capacity is {median(capacities):,.0f} veh/s, and one lane "
            f"carries about 0.5. Divide veh/h by 3600. {UNCHECKED}"
        )


def check_lengths_and_times(
    source: str, lengths: np.ndarray, times: np.ndarray, metre: float, second: float
) -> None:
    """Both checks, for lengths (m) and free-flow times (s) read in units of those sizes."""
    speeds = lengths[times > 0] / times[times > 0]
    length, speed = median(lengths) / metre, median(speeds) * second / metre
    fits = {}
    for (a, m), (b, s) in product(*(common_units(q).items() for q in ("length", "time"))):
        if is_usual("length", length * m) and is_usual("speed", speed * m / s):
            changes = [f"length_unit={a!r}"] * (m != metre) + [f"time_unit={b!r}"] * (s != second)
            gives = f"median {length * m:,.0f} m at {speed * m / s * 3.6:.0f} km/h"
            fits[f"{' with '.join(changes)} ({gives})"] = len(changes)
    cure = " or ".join(text for text, count in fits.items() if count == min(fits.values()))
    cure = cure and f"Pass {cure}."
    check_lengths(source, lengths, metre, cure)
    sized = f"time_unit={speed * metre / STREET_SPEED:.2g} makes the median 50 km/h."
    cure = cure or f"Correct length_unit, or give time_unit in seconds: {sized}"
    check_speeds(source, speeds, 1.0, cure)


def suggest(argument: str, quantity: str, middle: float) -> str:
    """Advice that lists the units in which the median `middle` would be usual."""
    factor, label = (3.6, "km/h") if quantity == "speed" else (1.0, "m")
    fits = [
        f"{argument}={name!r} (median {middle * size * factor:,.0f} {label})"
        for name, size in common_units(quantity).items()
        if is_usual(quantity, middle * size)
    ]
    if fits:
        return f"Pass {' or '.join(fits)}."
    return f"No common unit fits. Check the values, or pass {argument} as a size in SI units."


def is_usual(quantity: str, middle: float) -> bool:
    """Would most road networks have such a median length (m) or speed (m/s)?"""
    low, high = _USUAL[quantity]
    return low <= middle <= high


def common_units(quantity: str) -> dict[str, float]:
    sizes = {names.split()[0]: size for names, size in _UNITS[quantity].items()}
    return {name: size for name, size in sizes.items() if name not in ("yd", "ft/s")}


def jam_density(capacity: Any, speed: Any, wave_speed: float) -> Any:
    """The jam density (veh/m) of a triangular diagram. Inputs are in SI units."""
    return capacity / speed + capacity / wave_speed


def median(values: np.ndarray) -> float:
    """Of the positive values, or NaN if there are none."""
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else np.nan


def _named(quantity: str, spelled: str) -> float:
    """The size of a unit in the table, singular or plural, or 0."""
    for names, size in _UNITS[quantity].items():
        if {spelled, spelled.removesuffix("s")} & set(map(key, names.split())):
            return size
    return 0.0


def _implausible(quantity: str, middle: float) -> bool:
    low, high = _PLAUSIBLE[quantity]
    return middle < low or middle > high
