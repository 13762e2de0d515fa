"""Types of option values, and the options that were typed."""

import argparse
import os
from pathlib import Path
from typing import Any

from unsim_torch._core.errors import number
from unsim_torch._core.files import locate
from unsim_torch.io.sumo._config import is_config, read_config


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


def file_list(args: argparse.Namespace, option: str) -> list[Path]:
    """The files of an option that may be repeated, or hold several names with commas between."""
    given, found = getattr(args, option, None) or [], []
    for text in map(str, given if isinstance(given, list) else [given]):
        parts = text.split(",")
        while parts:
            # A name may hold commas itself, so the longest run of parts that names a file wins.
            names = {n: ",".join(parts[:n]).strip() for n in range(1, len(parts) + 1)}
            paths = {n: locate(name, args.network) for n, name in names.items()}
            size = max((n for n, path in paths.items() if os.path.isfile(path)), default=1)
            found += [paths[size]] * bool(names[size])
            del parts[:size]
    return found


def named_files(args: argparse.Namespace) -> list[Path]:
    """The files that the scenario's options name, and the routes that they may override."""
    single = (getattr(args, option, None) for option in ("zones", "net"))
    located = [locate(path, args.network) for path in single if path is not None]
    if hasattr(args, "network") and args.network.is_file() and is_config(args.network):
        located += read_config(args.network).routes
    return [*file_list(args, "demand"), *file_list(args, "additional"), *located]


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
