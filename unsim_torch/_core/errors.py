"""Warnings, and the wording that error messages share."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any


class TrafficWarning(UserWarning):
    """Something the user should know about the input or the run."""


def warn(message: str) -> None:
    warnings.warn(message, TrafficWarning, stacklevel=3)


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    text = ", ".join(repr(name) for name in listed[:most])
    return text if len(listed) <= most else f"{text} and {len(listed) - most:,} more"


def unknown(kind: str, name: object, known: Iterable[object], cure: str = "") -> ValueError:
    """An error for a name that does not exist, with the nearest that does."""
    names = [str(candidate) for candidate in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    if close:
        hint = f"Did you mean {close[0]!r}?"
    else:
        hint = f"Known: {some(names, 12)}." if names else "There are none yet."
    return ValueError(f"Unknown {kind} {name!r}. {hint} {cure}".rstrip())


def number(what: str, value: Any, *, least: float | None = None, positive: bool = False) -> float:
    """`value` as a finite float, or an error that names `what`."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a number, got {value!r}.") from None
    if not math.isfinite(result):
        raise ValueError(f"{what} must be a finite number, got {result}.")
    if positive and result <= 0:
        raise ValueError(f"{what} must be positive, got {result:g}.")
    if least is not None and result < least:
        bound = "must not be negative" if least == 0 else f"must be at least {least:g}"
        raise ValueError(f"{what} {bound}, got {result:g}.")
    return result


def whole(what: str, value: Any, least: int = 0) -> int:
    """`value` as an integer of at least `least`, or an error that names `what`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, got {value!r}.")
    return int(value)
