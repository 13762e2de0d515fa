"""Types of option values, and the options that were typed."""

import argparse
from pathlib import Path
from typing import Any

from unsim_torch._core.errors import number


def given_options(
    args: argparse.Namespace, names: tuple[str, ...], allowed: tuple[str, ...], where: str
) -> dict[str, Any]:
    """The options that were typed. One that would have no effect is refused."""
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    for name, value in given.items():
        if name not in allowed:
            option = ("--no-" if value is False else "--") + name.replace("_", "-")
            raise ValueError(f"{option} does not apply to {where}. Leave it out.")
    return given


def locate(path: Path, network: Path) -> Path:
    """A file as it was named or, if there is none, the file of that name beside the network."""
    beside = (network if network.is_dir() else network.parent) / path
    return beside if not path.exists() and beside.is_file() else path


def positive(text: str) -> float:
    """An argument type: a finite number above 0."""
    return _number(text, positive=True)


def non_negative(text: str) -> float:
    """An argument type: a finite number, 0 or more."""
    return _number(text, least=0)


def positive_int(text: str) -> int:
    """An argument type: a whole number, 1 or more."""
    value = _number(text, least=1)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"the value must be a whole number, got {text}.")
    return int(value)


def _number(text: str, **bounds: Any) -> float:
    try:
        return number("the value", text, **bounds)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
