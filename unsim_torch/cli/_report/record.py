"""The record of a run: what someone needs to repeat it."""

import argparse
import datetime
import hashlib
import importlib.metadata
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import TEXT

_LIBRARIES = ("torch", "jax", "numpy", "scipy")


def version() -> str:
    return importlib.metadata.version("unsim-torch")


def add_record(
    report: Report, args: argparse.Namespace, settings: Mapping[str, str], files: Iterable[Path]
) -> None:
    """`settings` are what the job worked out, and `files` those that it read."""
    report.section("Record of the run")
    report.command(["unsim-torch", *args.words])
    libraries = (f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    made = {
        "Version": f"unsim-torch {version()}",
        "Libraries": ", ".join([f"Python {platform.python_version()}", *libraries]),
        "Finished": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC",
    }
    rows = {**settings, **made}.items()
    report.table("Model and version", {"Setting": TEXT, "Value": TEXT}, rows, wide=False)
    report.table(
        "Options, as given or by default",
        {"Option": TEXT, "Value": TEXT},
        _options(args),
        wide=False,
    )
    distinct = {os.path.realpath(path): path for path in files}
    if inputs := [_described(path) for path in distinct.values()]:
        columns = {"File": TEXT, "Bytes": ",.0f", "SHA-256": TEXT}
        report.table("Input files", columns, inputs)


def _options(args: argparse.Namespace) -> Iterator[tuple[str, str]]:
    for action in args.parser._actions:
        value, names = getattr(args, action.dest, None), action.option_strings
        if not names or value is None or value == () or action.dest == "quiet":
            continue
        if isinstance(action, argparse.BooleanOptionalAction):
            yield names[not value], "on"
        elif action.nargs == 0:
            yield names[0], "on" if value == action.const else "off"
        else:
            yield names[0], _plain(value)


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        parts = (":".join(map(_plain, x)) if isinstance(x, tuple) else _plain(x) for x in value)
        return ",".join(parts) or "none"
    return f"{value:.12g}" if isinstance(value, float) else "" if value is None else str(value)


def _described(path: Path) -> tuple[str, int | None, str]:
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            return str(path), file.tell(), digest
    except OSError:  # The file has been removed since it was read.
        return str(path), None, "could not be read"
