"""Units, and checks that a network's values suit the units it was read in."""

from collections.abc import Mapping

import numpy as np

from unsim_torch._core.errors import number, warn
from unsim_torch.io._parse.text import key

# A unit's name, or its size in SI units.
Unit = str | float

HOUR = 3600.0
WAVE_SPEED = 5.0
LANE_CAPACITY = 1800.0
STREET_SPEED = 50 / 3.6
# Stands for "no time at all" while every value stays finite.
CONNECTOR_SPEED = 1e5

_MILE = 1609.344
_UNITS = {
    "length": {
        "m meter metre": 1.0,
        "km kilometer kilometre": 1000.0,
        "ft foot feet": 0.3048,
        "mi mile": _MILE,
        "yd yard": 0.9144,
    },
    "time": {"s sec second": 1.0, "min minute": 60.0, "h hr hour": HOUR},
    "speed": {
        "km/h kph kmph km/hr kilometerperhour kilometersperhour kilometresperhour": 1 / 3.6,
        "mph mi/h mi/hr mile/hour mileperhour milesperhour": _MILE / HOUR,
        "m/s mps meterpersecond meterspersecond metrespersecond": 1.0,
        "ft/s fps feetpersecond": 0.3048,
    },
}
_PLAUSIBLE = {"length": (5.0, 50e3), "speed": (2.5, 45.0)}
_LEAST_CAPACITY = 50.0  # veh/h
_MOST_CAPACITY = 50.0  # veh/s
_UNCHECKED = "If the values are right, pass check=False."


def unit_size(quantity: str, unit: Unit, what: str) -> float:
    """The size in SI units of a unit of length, time or speed."""
    if not isinstance(unit, str) or unit.replace(".", "", 1).isdigit():
        return number(what, unit, positive=True)
    for names, size in _UNITS[quantity].items():
        if {key(unit), key(unit).removesuffix("s")} & set(map(key, names.split())):
            return size
    known = ", ".join(names.split()[0] for names in _UNITS[quantity])
    raise ValueError(f"{what}: unknown {quantity} unit {unit!r}. Use one of {known}.")


def check_lengths(source: str, lengths: np.ndarray, size: float, cure: str = "") -> None:
    """Refuse link lengths (m), read in a unit of `size` m, that no road network has."""
    median = _median(lengths)
    if _implausible("length", median):
        cure = cure or suggest("length_unit", "length", median / size)
        raise ValueError(
            f"{source}: the median link would be {median / 1000:,.4g} km long, so the lengths "
            f"are probably in another unit. {cure} {_UNCHECKED}"
        )


def check_speeds(source: str, speeds: np.ndarray, size: float, cure: str = "") -> None:
    """Refuse free-flow speeds (m/s), read in a unit of `size` m/s, that no road network has."""
    speeds = speeds[speeds < CONNECTOR_SPEED * 0.99]
    median = _median(speeds)
    cure = cure or suggest("speed_unit", "speed", median / size)
    if _implausible("speed", median):
        raise ValueError(
            f"{source}: the median free-flow speed would be {median * 3.6:,.4g} km/h, so a unit "
            f"is probably wrong. {cure} {_UNCHECKED}"
        )
    fast = int((speeds > _PLAUSIBLE["speed"][1]).sum())
    if fast:
        warn(
            f"{source}: {fast:,} of {len(speeds):,} links are faster than 162 km/h, up to "
            f"{speeds.max() * 3.6:,.0f} km/h. They are kept. If they are many, check the units."
        )


def check_capacities(source: str, capacities: np.ndarray, cure: str) -> None:
    """Refuse capacities (veh/h) that cannot be those of roads."""
    median = _median(capacities)
    if median < _LEAST_CAPACITY:
        raise ValueError(
            f"{source}: the median capacity is {median:g} veh/h, and one lane carries about "
            f"{LANE_CAPACITY:,.0f}. {cure} {_UNCHECKED}"
        )


def check_si(source: str, lengths: np.ndarray, speeds: np.ndarray, capacities: np.ndarray) -> None:
    """Refuse link values that cannot be in m, m/s and veh/s."""
    check_lengths(source, lengths, 1.0, "Give them in metres.")
    check_speeds(source, speeds, 1.0, "Give speeds in m/s.")
    if _median(capacities) > _MOST_CAPACITY:
        raise ValueError(
            f"{source}: the median capacity is {_median(capacities):,.0f} veh/s, and one lane "
            f"carries about 0.5. Divide veh/h by 3600. {_UNCHECKED}"
        )


def suggest(argument: str, quantity: str, median: float) -> str:
    """Advice that lists the units in which `median` would be plausible."""
    fits = {
        f"{argument}={name!r}": median * size
        for name, size in common_units(quantity).items()
        if not _implausible(quantity, median * size)
    }
    return _advice(fits, quantity) if fits else f"Pass the right {argument}."


def suggest_time_unit(speed_per_unit: float) -> str:
    """Advice for a network whose median link covers `speed_per_unit` m in one unit of time."""
    speeds = {f"time_unit={n!r}": speed_per_unit / size for n, size in common_units("time").items()}
    fits = {text: speed for text, speed in speeds.items() if not _implausible("speed", speed)}
    if fits:
        return f"{_advice(fits, 'speed')} Or correct length_unit."
    return (
        "Correct length_unit, or give time_unit in seconds: "
        f"time_unit={speed_per_unit * 3.6 / 50:.2g} makes the median 50 km/h."
    )


def common_units(quantity: str) -> dict[str, float]:
    return {names.split()[0]: size for names, size in list(_UNITS[quantity].items())[:4]}


def jam_density(capacity: float, speed: float, wave_speed: float) -> float:
    """The jam density (veh/m) of a triangular diagram. Inputs are in SI units."""
    return capacity / speed + capacity / wave_speed


def _advice(fits: Mapping[str, float], quantity: str) -> str:
    factor, label = (3.6, "km/h") if quantity == "speed" else (1.0, "m")
    options = (f"{text} (median {value * factor:,.0f} {label})" for text, value in fits.items())
    return f"Pass {' or '.join(options)}."


def _median(values: np.ndarray) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else np.nan


def _implausible(quantity: str, median: float) -> bool:
    low, high = _PLAUSIBLE[quantity]
    return median < low or median > high
