"""A CSV file or a data frame as columns of text, with errors that name the file and row."""

import copy
import csv
import datetime
import io
import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from unsim_torch._core.errors import some, unknown
from unsim_torch._core.files import unprotect
from unsim_torch.io._parse.text import (
    MISSING,
    decimal_mark,
    key,
    loose_id,
    parse_number,
    plain_id,
    read_text,
)

# A column's names in order of preference, separated by spaces. The first appears in messages.
Column = str

# Columns of demand and measurements that only identify a row or give its coordinates.
ROW_LABELS = (
    r"(trip|vehicle|probe|agent|row|record|od|measurement)_?id"
    r"|[xy](_coord)?|lat(itude)?|lon(gitude)?"
)

_TITLE_LINES = 50
_UNDECODED = re.compile("[\udc80-\udcff]")
_UNIT = re.compile(
    r"|-|[(\[].*[)\]]|s|sec|min|h|m|km|mi|ft|%|veh\w*|[km]ph|vph|[a-z]+/[a-z/]+|hh:mm.*"
)
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)


class Rows:
    """The contents of a table, gathered from a file of another format."""

    def __init__(self, name: str, header: list[str]) -> None:
        self.name, self.header = name, header
        self.cells: list[list[str]] = []
        self.lines: list[int] = []

    def add(self, line: int, *values: object) -> None:
        self.cells.append(list(map(_spell, values)))
        self.lines.append(line)


class Table:
    """Rows of trimmed text under a header. `source` is a path, a pandas frame or `Rows`."""

    def __init__(
        self,
        source: Any,
        required: Sequence[Column],
        name: str = "the frame",
        *,
        header_hints: Sequence[Column] = (),
    ) -> None:
        self.rows: list[list[str]] = []
        self._lines: list[Any] = []
        self._read: set[int | None] = set()
        self._delimiter, self._unit = ",", "row"
        self.in_seconds = isinstance(source, Rows)  # Such formats always give times in seconds.
        if isinstance(source, str | os.PathLike):
            self.name = os.fspath(source)
            self._parse(read_text(source), required, header_hints)
        elif isinstance(source, Rows):
            self.name, self.header, self._unit = source.name, source.header, "line"
            self.rows, self._lines = source.cells, source.lines
        elif hasattr(source, "itertuples"):
            self.name = name
            self._convert(source)
        else:
            raise ValueError(f"Expected a path or a pandas frame, got {type(source).__name__}.")
        self._check_header(required)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, column: Column) -> int | None:
        """Position of a column. Of `zone_id` and `_zone_id`, the exact name wins."""
        for name in column.split():
            if self._keys.count(key(name)) > 1:
                if self.header.count(name) == 1:
                    return self.header.index(name)
                raise ValueError(f"{self.name} has two columns named {name!r}. Remove one.")
            if key(name) in self._keys:
                return self._keys.index(key(name))
        return None

    def has(self, column: Column) -> bool:
        return self.find(column) is not None

    def unread(self) -> dict[str, set[str]]:
        """The distinct cells of each column that has not been read, by the column's title."""
        titles = {i: title for i, title in enumerate(self.header) if i not in self._read}
        return {title: {row[i] for row in self.rows} for i, title in titles.items()}

    def title(self, column: Column) -> str:
        """A column's name as the file spells it."""
        position = self.find(column)
        return column.split()[0] if position is None else self.header[position]

    def line(self, row: int) -> Any:
        """A row's number in its file, or its label in a frame."""
        return self._lines[row]

    def where(self, row: int) -> str:
        return f"{self.name}, {self._unit} {self._lines[row]}"

    def error(self, row: int, message: object) -> ValueError:
        return ValueError(f"{self.where(row)}: {message}")

    @contextmanager
    def at(self, row: int) -> Iterator[None]:
        """Put the file and row in front of a ValueError from the block."""
        try:
            yield
        except ValueError as error:
            raise self.error(row, error) from None

    def require_rows(self) -> None:
        if not self.rows:
            raise ValueError(f"{self.name} has a header but no rows.")

    def keep(self, rows: Sequence[int]) -> None:
        """Forget all other rows."""
        self.rows = [self.rows[row] for row in rows]
        self._lines = [self._lines[row] for row in rows]

    def part(self, rows: Sequence[int]) -> "Table":
        """A table of some rows."""
        other = copy.copy(self)
        other.keep(rows)
        return other

    def text(self, column: Column, *, required: bool = False) -> list[str]:
        """A column's cells; all empty if there is no such column."""
        position = self.find(column)
        self._read.add(position)
        cells = [""] * len(self) if position is None else [row[position] for row in self.rows]
        if required and "" in cells:
            raise self.error(cells.index(""), f"{self.title(column)} is empty. Fill it in.")
        if _UNDECODED.search("".join(cells)):
            row = next(row for row, cell in enumerate(cells) if _UNDECODED.search(cell))
            raise self.error(
                row, f"{self.title(column)} {cells[row]!r} is not UTF-8. Save the file as UTF-8."
            )
        return cells

    def ids(self, column: Column) -> list[str]:
        """A column of row ids. If every id ends in `.0`, as floats do, that ending is removed."""
        cells = self.text(column, required=True)
        plain = list(map(plain_id, cells))
        return cells if any(a == b for a, b in zip(cells, plain, strict=True)) else plain

    def names(
        self, column: Column, kind: str, known: Collection[str], *, required: bool = True
    ) -> list[str]:
        """A column of references to `known` names."""
        cells = self.text(column, required=required)
        plain = {loose_id(name): name for name in known} | {name: name for name in known}
        found = {cell: plain.get(cell, plain.get(loose_id(cell))) for cell in dict.fromkeys(cells)}
        for cell, name in found.items():
            if cell and name is None:
                raise self.error(cells.index(cell), unknown(kind, cell, known))
        return [found[cell] or "" for cell in cells]

    def numbers(
        self, column: Column, *, required: bool = False, signed: bool = False
    ) -> np.ndarray:
        """A column as finite floats, NaN where it is empty."""
        cells = self.text(column)
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                value = math.nan if cell.lower() in MISSING else self.number(cell)
                if required and math.isnan(value):
                    raise ValueError(f"is {repr(cell) if cell else 'empty'}. Give a number.")
                if value < 0 and not signed:
                    cure = "" if required else " Leave the cell empty if the value is unknown."
                    raise ValueError(f"must not be negative, got {cell}.{cure}")
            except ValueError as error:
                raise self.error(cells.index(cell), f"{self.title(column)} {error}") from None
            values[cell] = value
        return np.array([values[cell] for cell in cells], dtype=float)

    def number(self, cell: str) -> float:
        """One cell as a finite float."""
        if self._delimiter == "," and "," not in cell:
            value = parse_number(cell, ".")
        else:
            value = parse_number(cell, self._mark, "," if self._delimiter == ";" else ".")
        if math.isinf(value):
            raise ValueError(f"{cell!r} is not a finite number.")
        return value

    def flags(self, column: Column, default: bool) -> list[bool]:
        """A column of true and false."""
        cells = [plain_id(cell.lower()) for cell in self.text(column)]
        for row, cell in enumerate(cells):
            if cell not in _FLAGS and cell not in MISSING:
                raise self.error(row, f"{self.title(column)} must be true or false, got {cell!r}.")
        return [_FLAGS.get(cell, default) for cell in cells]

    @cached_property
    def _mark(self) -> str | None:
        measures = [i for i, name in enumerate(self._keys) if not name.endswith(("id", "name"))]
        return decimal_mark({row[i] for row in self.rows for i in measures})

    def _check_header(self, required: Sequence[Column]) -> None:
        self._keys = [key(column) for column in self.header]
        missing = [column for column in required if not self.has(column)]
        if not missing:
            return
        shown = some((cell[:40] for cell in self.header), 12)
        if len(missing) == len(required) and any(cell[:1].isdigit() for cell in self.header):
            names = ",".join(column.split()[0] for column in required)
            raise ValueError(
                f"{self.name} has no header line that names its columns: it starts with {shown}. "
                f"It needs one with at least {names}, and one row for each value."
            )
        first, *others = dict.fromkeys(missing[0].split())
        also = f" (or {', '.join(others)})" if others else ""
        raise ValueError(
            f"{self.name} has no column {first!r}{also}. Its header is {shown}. Add or rename "
            "the column."
        )

    def _parse(self, text: str, required: Sequence[Column], hints: Sequence[Column]) -> None:
        if not text.strip():
            raise ValueError(f"{self.name} is empty. It needs a header and rows.")
        lines = text.split("\n", _TITLE_LINES)
        skipped, self._delimiter = _find_header(lines[:_TITLE_LINES], [*required, *hints])
        stream = io.StringIO("\n".join(lines[skipped:]))
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a geometry may be long
        reader = csv.reader(stream, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        line = skipped + 1
        try:
            self.header = [unprotect(cell.strip()) for cell in next(reader)]
            while len(self.header) > 1 and not self.header[-1]:
                self.header.pop()
            self._check_header(required)
            line += reader.line_num
            for cells in reader:
                self._add([unprotect(cell.strip()) for cell in cells], line)
                line = skipped + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.name}, row {line}: {error}. Check the quotes.") from None
        if self.rows and key(self.rows[-1][0]) in ("total", "totals", "grandtotal"):
            raise self.error(-1, "this looks like a row of totals. Remove it.")
        if len(self.rows) > 1 and _holds_units(*self.rows[:2]):
            raise self.error(0, "this looks like a row of units, which are not read. Remove it.")

    def _add(self, cells: list[str], line: int) -> None:
        width = len(self.header)
        is_remark = len(cells) == 1 and cells[0].startswith(("#", "```"))
        if is_remark or not any(cells) or cells == self.header:
            return
        if any(cells[width:]):
            quote = f"quotes round any value that holds {self._delimiter!r}"
            cure = f"Put {quote}" if self.rows else f"Name every column there, or put {quote}"
            raise ValueError(
                f"{self.name}, row {line}: {len(cells)} cells under a header of {width}. {cure}."
            )
        self.rows.append(cells[:width] + [""] * (width - len(cells)))
        self._lines.append(line)

    def _convert(self, frame: Any) -> None:
        self._lines = list(frame.index)
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        self.header = [str(column) for column in frame.columns]
        filled = frame.astype(object).where(frame.notna(), "")
        self.rows = [list(map(_spell, row)) for row in filled.itertuples(index=False, name=None)]


def _holds_units(first: list[str], second: list[str]) -> bool:
    above_number = any(a and b[:1].isdigit() for a, b in zip(first[1:], second[1:], strict=True))
    return above_number and all(_UNIT.fullmatch(cell.lower()) for cell in first)


def _spell(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return plain_id(str(value)) if isinstance(value, float | np.floating) else str(value)


def _find_header(lines: Sequence[str], required: Sequence[Column]) -> tuple[int, str]:
    """The line and delimiter that give most of the required columns."""
    wanted = [{key(name) for name in column.split()} for column in required]
    scores = {}
    for index, line in enumerate(lines):
        for delimiter in ",;\t| " if line.strip() else "":
            cells = {key(cell) for cell in line.split(delimiter)}
            found = sum(bool(names & cells) for names in wanted)
            # A title line has spaces too, so a space is the delimiter only if it gives every
            # required column, and it loses ties.
            if delimiter != " " or found == len(wanted) > 1:
                several = len(cells - {""}) > 1 and delimiter != " "
                scores[index, delimiter] = (found, several, -index, len(cells))
    return max(scores, key=lambda place: scores[place], default=(0, ","))
