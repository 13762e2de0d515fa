"""Times given as seconds, clock times or timestamps, turned into seconds of a simulation."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch.io._parse.table import Column, Table
from unsim_torch.io._parse.text import key, plain_id

DAY = 86400.0
START = "start start_time begin from_time time timestamp datetime date_time"
END = "end end_time to_time"

# "07:30", a time, a timestamp, or seconds after midnight.
ClockTime = str | float | datetime.time | datetime.datetime

_TIME = re.compile(
    r"(?:(?P<date>.*?[^\s,])(?:,?\s+|T))??(?P<h>\d{1,2}):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)")
_DATE_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")


class Times(NamedTuple):
    """Per row: seconds, and the date's ordinal or 0. With `clock`, seconds count from midnight."""

    seconds: np.ndarray
    dates: np.ndarray
    clock: bool


class Placed(NamedTuple):
    """Per row: seconds from the simulation's start, and the day's label ("" for none)."""

    seconds: np.ndarray
    days: list[str]
    start_time: float | None


def read_times(table: Table, column: Column, day_first: bool | None = None) -> Times:
    """Parse a column that holds one kind of time."""
    cells = table.text(column, required=True)
    if not any(":" in cell for cell in cells):
        seconds = table.numbers(column, required=True, signed=True)
        return Times(seconds, np.zeros(len(cells), dtype=int), False)
    parts = {cell: _split(cell) for cell in dict.fromkeys(cells)}
    dates = _dates(table, [parts[cell][0] for cell in cells], day_first)
    for row, cell in enumerate(cells):
        if dates[row] < 0 or (dates[row] > 0) != (dates[0] > 0):
            raise table.error(
                row,
                f"{table.title(column)} {cell!r} is not a time, or not of the same kind as the "
                "others. Use seconds, 07:30 or 2024-03-01 07:30 throughout.",
            )
    offsets = {match["zone"] for match in map(_match, parts) if match and match["zone"]}
    if len(offsets) > 1:
        warn(
            f"{table.name} mixes the time zones {some(sorted(offsets))}. Times are read as written."
        )
    return Times(np.array([parts[cell][1] for cell in cells]), dates, True)


def read_lengths(
    table: Table, start: Times, day_first: bool | None = None, column: Column = END
) -> np.ndarray:
    """Seconds from each row's start to its end."""
    end = read_times(table, column, day_first)
    if end.clock != start.clock:
        raise table.error(0, "give start and end both in seconds or both as clock times.")
    lengths = end.seconds - start.seconds
    if start.dates.any() and end.dates.any():
        lengths += (end.dates - start.dates) * DAY
    elif start.clock:
        lengths[lengths < -DAY / 2] += DAY  # 23:45 to 00:00
    if (lengths <= 0).any():
        raise table.error(int(np.argmax(lengths <= 0)), "end must be after start.")
    return lengths


def read_spans(table: Table, column: Column) -> np.ndarray:
    """A column of positive lengths of time, in seconds or as H:MM:SS."""
    times = read_times(table, column)
    for row, cell in enumerate(table.text(column)):
        if times.seconds[row] <= 0 or times.dates[row] or cell.count(":") == 1:
            raise table.error(
                row, f"{table.title(column)} must be positive, in seconds or H:MM:SS, got {cell!r}."
            )
    return times.seconds


def place(
    table: Table,
    times: Times,
    start_time: ClockTime | None,
    duration: float,
    day_first: bool | None = None,
) -> Placed:
    """Put times on the simulation's clock. Days come from timestamps or a `day` column."""
    labels = list(map(plain_id, table.text("date day", required=table.has("date day"))))
    dates = times.dates
    if not dates.any() and labels and labels[0]:
        parsed = _dates(table, labels, day_first)
        dates = parsed if (parsed > 0).all() else dates
    seconds, origin = times.seconds, None
    if times.clock:
        if start_time is None:
            first = np.lexsort((seconds, dates))[0] if duration > DAY else seconds.argmin()
            start_time = float(seconds[first])
            warn(
                f"{table.name} has clock times, so the simulation is taken to start at the "
                f"earliest, {clock_text(start_time)}. Pass start_time to say when it starts."
            )
        date, origin = clock_time("start_time", start_time)
        seconds = seconds - origin
        if dates.any() and (date or duration > DAY):
            date = date or int(dates.min())
            seconds, dates = seconds + (dates - date) * DAY, np.full_like(dates, date)
        else:
            past_midnight = (seconds < 0) & (seconds + DAY < duration)
            seconds, dates = seconds + past_midnight * DAY, dates - (past_midnight & (dates > 0))
    if dates.any():
        labels = [datetime.date.fromordinal(date).isoformat() for date in dates]
    return Placed(seconds, labels, origin)


def clock_time(what: str, value: ClockTime) -> tuple[int, float]:
    """An argument as its date's ordinal (0 for none) and seconds after midnight."""
    text = str(value).strip()
    if re.fullmatch(r"\d+(\.\d*)?", text) and not re.fullmatch(r"0\d{3}", text):
        return 0, float(text)
    date, seconds = _split(text)
    ordinal = _date(date, None)
    if ordinal < 0:
        raise ValueError(f"{what} must be like '07:30' or '2024-03-01 07:30', got {value!r}.")
    return ordinal, seconds


def clock_text(seconds: float) -> str:
    """Seconds after midnight as HH:MM:SS."""
    minutes, rest = divmod(round(seconds, 6), 60)
    second = f"{rest:09.6f}".rstrip("0").rstrip(".")
    return f"{int(minutes // 60):02d}:{int(minutes % 60):02d}:{second}"


def _match(text: str) -> re.Match[str] | None:
    return _TIME.fullmatch(text) if len(text) < 64 else None


def _split(text: str) -> tuple[str, float]:
    """The date's text and the time of day. A bare date is midnight."""
    match = _match(text)
    if match is None:
        return text, 0.0
    hour = int(match["h"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    second = float((match["s"] or "0").replace(",", "."))
    return match["date"] or "", hour * 3600 + int(match["m"]) * 60 + second


def _dates(table: Table, texts: list[str], day_first: bool | None) -> np.ndarray:
    distinct = list(dict.fromkeys(texts))
    numeric = [match for match in map(_NUMERIC_DATE.fullmatch, distinct) if match]
    if day_first is None and numeric:
        if any(int(match[1]) > 12 or match[2] == "." for match in numeric):
            day_first = True
        elif any(int(match[3]) > 12 for match in numeric):
            day_first = False
        elif unclear := [match[0] for match in numeric if int(match[1]) != int(match[3])]:
            raise table.error(
                texts.index(unclear[0]),
                f"in {unclear[0]!r} the day or the month could come first. Pass day_first=True "
                "or False, or write dates as 2024-03-01.",
            )
        else:
            day_first = True
    ordinals = {text: _date(text, day_first) for text in distinct}
    return np.array([ordinals[text] for text in texts])


def _date(text: str, day_first: bool | None) -> int:
    """A date's ordinal; 0 for no text and -1 for other text."""
    if not key(text):
        return -1 if text else 0
    formats: tuple[str, ...] = _DATE_FORMATS
    if _NUMERIC_DATE.fullmatch(text):
        order = "%d %m" if day_first else "%m %d"
        formats = () if day_first is None else (f"{order} %Y", f"{order} %y")
    spaced = " ".join(re.split(r"[\s,./-]+", text.removesuffix(" 00:00:00")))
    for pattern in formats:
        try:
            return datetime.datetime.strptime(spaced, pattern).toordinal()
        except ValueError:
            continue
    return -1
