"""An XML file, plain or gzipped, as a stream of elements with errors that name the line."""

import gzip
import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path
from typing import Any
from xml.parsers import expat

from unsim_torch._core.files import FilePath, note_read

MOST_BYTES = 500_000_000
_MOST_DEPTH = 32
_MOST_CHILDREN = 2_000_000
_MOST_PACKING = 200  # The largest compression ratio. SUMO's files shrink about ten times.
_CHUNK = 1 << 20
_GZIP = b"\x1f\x8b"
_BOM = b"\xef\xbb\xbf"
_CLOCK = (1, 60, 3600, 86400)


@dataclass(slots=True, eq=False)
class Element:
    """A tag with its attributes and children. Text between tags is not kept."""

    tag: str
    attributes: dict[str, str]
    file: str = ""
    line: int = 0
    children: list["Element"] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.attributes

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default)

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def error(self, message: object) -> ValueError:
        return ValueError(f"{self.file}, line {self.line}: {message}")

    def text(self, name: str) -> str:
        """An attribute that must be there."""
        if not self.get(name):
            raise self.error(f"<{self.tag}> has no {name}. Add it.")
        return self.attributes[name]

    def with_text(self, name: str, text: str) -> "Element":
        """The same tag with one attribute, to read a part of a value as a number."""
        return Element(self.tag, {name: text}, self.file, self.line)

    def number(
        self, name: str, default: float | None = None, *, positive: bool = False, least: float = 0
    ) -> float:
        """An attribute as a finite number. A time may be given as [D:]H:MM:SS."""
        if default is not None and name not in self:
            return default
        text = self.text(name)
        try:
            parts = [float(part) for part in reversed(text.split(":"))]
        except ValueError:
            parts = []
        value = sum(part * size for part, size in zip(parts, _CLOCK, strict=False))
        if len(parts) not in (1, 3, 4) or not math.isfinite(value):
            cure = " Give a time in seconds or as H:MM:SS." * (":" in text)
            raise self.error(f"{name} must be a finite number, got {text[:40]!r}.{cure}")
        if value < least or (positive and not value):
            bound = "be positive" if positive else "not be negative"
            raise self.error(f"{name} must {bound}, got {text}.")
        return value


def is_xml(source: Any) -> bool:
    """Is `source` the path of an XML file, by its name or its first character?"""
    if not isinstance(source, str | os.PathLike):
        return False
    if os.fspath(source).lower().endswith((".xml", ".xml.gz")):
        return True
    if not Path(source).is_file():
        return False
    with open(source, "rb") as file:
        return file.read(200).lstrip(_BOM + b"\xff\xfe\0 \t\r\n").startswith(b"<")


def read_elements(path: FilePath, text_as: str = "") -> Iterator[Element]:
    """The children of the root, each one whole, without holding the file in memory.

    `text_as` names an attribute in which to keep the text between an element's tags.
    """
    name, parser = os.fspath(path), expat.ParserCreate()
    open_elements: list[Element] = []
    finished: list[Element] = []
    blank_lines = held = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal held
        element = Element(tag, attributes, name, parser.CurrentLineNumber + blank_lines)
        if len(open_elements) >= _MOST_DEPTH:
            raise element.error(f"tags are nested more than {_MOST_DEPTH} deep. Close them.")
        held = held + 1 if len(open_elements) > 1 else 0
        if held > _MOST_CHILDREN:
            raise element.error(f"one element holds more than {_MOST_CHILDREN:,} others. Split it.")
        if held:
            open_elements[-1].children.append(element)
        open_elements.append(element)

    def end(tag: str) -> None:
        element = open_elements.pop()
        if len(open_elements) == 1:
            finished.append(element)

    def characters(text: str) -> None:
        attributes = open_elements[-1].attributes
        if text.strip():
            attributes[text_as] = attributes.get(text_as, "") + text

    def doctype(root: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if system or has_subset:
            raise ValueError(f"{name} has a DOCTYPE, whose entities are not read. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = doctype
    if text_as:
        parser.CharacterDataHandler, parser.buffer_text = characters, True
    try:
        for number, chunk in enumerate(_chunks(Path(path))):
            if not number and (text := chunk.removeprefix(_BOM).lstrip()).startswith(b"<?"):
                blank_lines, chunk = chunk[: -len(text)].count(b"\n"), text
            parser.Parse(chunk, False)
            yield from finished
            finished.clear()
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{name}, line {error.lineno + blank_lines}: {expat.ErrorString(error.code)}. Check "
            "that the file is whole, well-formed XML in UTF-8."
        ) from None
    except LookupError as error:
        raise ValueError(f"{name}: {error}. Save it as UTF-8.") from None
    yield from finished


def _chunks(path: Path) -> Iterator[bytes]:
    if not path.is_file():
        raise ValueError(f"{path} {'is a folder, not a file' if path.is_dir() else 'not found'}.")
    if not (size := path.stat().st_size):
        raise ValueError(f"{path} is empty. Check the run or the export that wrote it.")
    limit = min(MOST_BYTES, max(_MOST_PACKING * size, 20 * _CHUNK))
    too_large = ValueError(
        f"{path} holds more than {limit:,} bytes of XML. The limit is {MOST_BYTES:,}, and "
        f"{_MOST_PACKING} times the size of a gzipped file. Cut it to the area and time of study."
    )
    note_read(path)
    with path.open("rb") as raw:
        file: BufferedIOBase = raw
        if raw.peek(2).startswith(_GZIP):
            raw.seek(max(size - 4, 0))
            stated = int.from_bytes(raw.read(4), "little")  # the unpacked size, unless damaged
            raw.seek(0)
            file = gzip.GzipFile(fileobj=raw)
            # A truncated file states a random size, so an impossible size is ignored. A small file
            # is simply read.
            size = stated if size > _CHUNK and stated <= 1032 * size else size
        if size > limit:
            raise too_large
        try:
            while chunk := file.read(_CHUNK):
                if file.tell() > limit:
                    raise too_large
                yield chunk
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}.") from None
