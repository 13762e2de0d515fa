"""Elements as an XML file."""

import gzip
from collections.abc import Iterator
from dataclasses import replace
from xml.sax.saxutils import quoteattr

from unsim_torch._core.files import FilePath, atomic
from unsim_torch.io._parse.xml import Element


def without_scale(element: Element) -> Element:
    """A copy of a vehicle type without `scale`, since the written demand already includes it."""
    if not element.tag.startswith("vType"):
        return element
    attributes = {name: text for name, text in element.attributes.items() if name != "scale"}
    return replace(element, attributes=attributes, children=[*map(without_scale, element.children)])


def time_text(seconds: float) -> str:
    return f"{seconds:.3f}".rstrip("0").removesuffix(".")


def write_xml(path: FilePath, root: str, elements: list[Element]) -> None:
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        *_lines(Element(root, {}, children=elements)),
    ]
    data = "\n".join([*lines, ""]).encode()
    with atomic(path) as temporary:
        temporary.write_bytes(gzip.compress(data, mtime=0) if temporary.suffix == ".gz" else data)


def _lines(element: Element, indent: str = "") -> Iterator[str]:
    attributes = "".join(f" {key}={quoteattr(text)}" for key, text in element.attributes.items())
    yield f"{indent}<{element.tag}{attributes}{'' if element.children else '/'}>"
    for child in element.children:
        yield from _lines(child, indent + "    ")
    if element.children:
        yield f"{indent}</{element.tag}>"
