"""Text as editors and spreadsheets save it: encodings, and spellings of numbers."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from unsim_torch._core.errors import some
from unsim_torch._core.files import FilePath, note_read

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n"})

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x89HDF")
_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")
_SPACED = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f'\u2019]\d{3})+([.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def read_text(path: FilePath) -> str:
    """A file's text, with "\\n" line ends. Bytes of an unknown code page become surrogates."""
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"{path} {'is a folder, not a file' if file.is_dir() else 'not found'}.")
    note_read(file)
    data = file.read_bytes()
    if data.startswith(_PACKED):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV (UTF-8).")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is damaged at byte {error.start}. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def files_in(folder: FilePath) -> dict[str, Path]:
    """A folder's files by lower-case name."""
    if not Path(folder).is_dir():
        raise ValueError(f"{folder} is not a folder. Give the folder that holds the network.")
    files = sorted(Path(folder).iterdir())
    return {f.name.lower(): f for f in files if f.is_file() and not f.name.startswith(".")}


def absent(folder: FilePath, name: str) -> ValueError:
    """The error for a folder that lacks a file."""
    held = some(file.name for file in files_in(folder).values()) or "no files"
    return ValueError(f"{folder} has no {name}. It holds {held}.")


def key(name: object) -> str:
    """A column or unit name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).lower())


def plain_id(text: str) -> str:
    """`12` for `12.0`, which is how an id comes back from a column of floats."""
    return text[:-2] if text.endswith((".0", ",0")) and text[:-2].lstrip("-").isdigit() else text


def loose_id(text: str) -> str:
    """A normalised id, for comparing spellings: Unicode NFC, and no trailing `.0`."""
    return plain_id(unicodedata.normalize("NFC", text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most unambiguous cells, if there are any. `1,234` is ambiguous."""
    votes = dict.fromkeys(_SPELLING, 0)
    for cell in cells:
        if not cell.isdigit():
            fits = [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def parse_number(text: str, mark: str | None, usual: str | None = ".") -> float:
    """Parse a number with the decimal mark `mark`. If that is `None`, `usual` is preferred."""
    cell = text.translate(_SIGNS)
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^\d.,+-]", "", cell)
    if mark is None and _EITHER.fullmatch(cell) and cell[-4] != usual:
        raise ValueError(
            f"{text!r} could have a decimal mark or a thousands separator. "
            "Save the file with decimal points and no thousands separators."
        )
    for candidate in (mark, ".", ",") if mark else (usual or ".", ".", ","):
        if _SPELLING[candidate].fullmatch(cell):
            group = "," if candidate == "." else "."
            return float(cell.replace(group, "").replace(",", "."))
    raise ValueError(f"{text!r} is not a number.")
