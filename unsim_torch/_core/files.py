"""File helpers: a record of the files read, atomic writing, and spreadsheet-safe CSV."""

import csv
import math
import os
import re
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np

FilePath = str | os.PathLike[str]

# Text that already starts with apostrophes gets one more, so that reading undoes exactly one.
_FORMULA = re.compile(r"'*[=+\-@\s]")
_NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ENDINGS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_unfinished: set[Path] = set()
_read: ContextVar[list[Path] | None] = ContextVar("files read", default=None)


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """Yield a list that gains each file which a reader opens within the block."""
    files: list[Path] = []
    token = _read.set(files)
    try:
        yield files
    finally:
        _read.reset(token)


def note_read(path: FilePath) -> None:
    """Enter a file in the list of `files_read`, if one is being kept."""
    if (files := _read.get()) is not None:
        files.append(Path(path))


def locate(path: FilePath, network: FilePath) -> Path:
    """`path` if it exists, or else the file of that name beside `network` if there is one."""
    path, network = Path(path), Path(network)
    beside = (network if network.is_dir() else network.parent) / path
    return beside if not os.path.exists(path) and os.path.isfile(beside) else path


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block succeeds.

    It has the suffix of `path`. Missing folders are made.
    """
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with _removed_afterwards(temporary):
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


@contextmanager
def _removed_afterwards(temporary: Path) -> Iterator[None]:
    """Delete `temporary` after the block, also on a signal that would end the process at once."""
    may_handle = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDINGS if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    try:
        _unfinished.add(temporary)
        for number in taken:
            signal.signal(number, _remove_and_end)
        yield
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _remove_and_end(number: int, frame: object) -> None:
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container ignores the signal.


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 table atomically. `None` and NaN become empty cells."""
    with (
        atomic(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def tidy(value: float) -> float:
    """Round to 14 digits, which removes the rounding error of a unit conversion."""
    return float(f"{value:.14g}")


def unprotect(text: str) -> str:
    """Undo the protection that `write_csv` gives to text."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text) else text
