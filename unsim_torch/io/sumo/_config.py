"""The files, clock and options of a scenario, from a .sumocfg or from arguments."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element, is_xml, read_elements

Files = FilePath | Iterable[FilePath] | None

_SYNONYMS = {
    name: option
    for option, names in {
        "net-file": "n net",
        "route-files": "r routes",
        "additional-files": "a additional",
        "weight-files": "w weights",
        "begin": "b",
        "end": "e",
        "route-steps": "s",
        "netstate-dump": "ndump netstate netstate-output",
        "person-fcd-output": "person-fcd",
        "summary-output": "summary",
        "tripinfo-output": "tripinfo",
        "personinfo-output": "personinfo",
        "vehroute-output": "vehroutes",
        "personroute-output": "personroutes",
        "statistic-output": "statistics-output",
        "log": "l log-file",
        "gui-settings-file": "g",
        "edgedata-files": "m data-files",
        "alternative-net-file": "N",
        "seed": "srand",
        "random": "abs-rand",
        "no-warnings": "W suppress-warnings",
    }.items()
    for name in names.split()
}
_SECTIONS = {"input", "output", "time", "processing", "routing", "report", "gui_only"}
_TRUE = {"true", "yes", "on", "1", "x", "t"}
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_MOST_INCLUDES = 1000


@dataclass
class Config:
    """What SUMO would be started with.

    Attributes:
        path: The .sumocfg, or `None` for a bare network.
        options: Each option under its full name, with its text as the attribute of that name.
        sections: The section in which each option stood.
    """

    path: Path | None
    net: Path
    routes: list[Path] = field(default_factory=list)
    additional: list[Path] = field(default_factory=list)
    options: dict[str, Element] = field(default_factory=dict)
    sections: dict[str, str] = field(default_factory=dict)

    def text(self, name: str) -> str:
        return self.options[name].get(name) if name in self.options else ""

    def number(self, name: str, default: float) -> float:
        return self.options[name].number(name) if self.text(name) else default

    def flag(self, name: str) -> bool:
        return self.text(name).lower() in _TRUE

    @property
    def end(self) -> float | None:
        """The end on SUMO's clock (s), or `None`. In SUMO a negative end means no end."""
        given = self.text("end") and not self.text("end").startswith("-")
        return self.number("end", 0.0) if given else None

    def files(self, name: str) -> list[Path]:
        """The files of an option, which are relative to the configuration."""
        folder = Path() if self.path is None else self.path.parent
        text = _VARIABLE.sub(lambda match: os.environ.get(match[1], ""), self.text(name))
        names = [os.path.expanduser(part.strip()) for part in text.split(",") if part.strip()]
        # SUMO saves a space as %20, and a configuration from Windows may have backslashes.
        spellings = [(n, unquote(n), unquote(n).replace("\\", "/")) for n in names]
        return [
            next((folder / n for n in forms if (folder / n).exists()), folder / forms[0])
            for forms in spellings
        ]

    def locate(self, files: Files) -> list[Path]:
        """Find files that a user names, at their paths or beside the configuration or network."""
        folders = list(dict.fromkeys(p.parent for p in (self.path, self.net) if p is not None))
        return listed(files, folders)


def listed(files: Files, folders: Iterable[Path] = ()) -> list[Path]:
    """The files of a name, a list or a text with commas. Each is also looked for in `folders`."""
    folders, found = list(folders), []

    def find(name: str) -> Path | None:
        return next((f / name for f in (Path(), *folders) if (f / name).exists()), None)

    for item in [files] if isinstance(files, str | os.PathLike) else files or ():
        whole = os.fspath(item)
        for name in [whole] if find(whole) else filter(None, map(str.strip, whole.split(","))):
            if (path := find(name)) is None:
                beside = "".join(f", nor in {folder}" for folder in folders if folder != Path())
                raise ValueError(f"{name} not found{beside}. Check the name of the file.")
            found.append(path)
    return found


def distinct(files: Iterable[Path]) -> list[Path]:
    """Each file once, however its path is spelled."""
    found: dict[Path, Path] = {}
    for path in files:
        found.setdefault(path.resolve(), path)
    return list(found.values())


def is_config(path: FilePath) -> bool:
    """Is this a SUMO configuration, by its name or its first element?"""
    if os.fspath(path).lower().endswith(".sumocfg"):
        return True
    first = next(read_elements(path), None) if is_xml(path) else None
    return first is not None and (
        first.tag in _SECTIONS
        or _SYNONYMS.get(first.tag, first.tag)
        in ("net-file", "route-files", "additional-files", "begin", "end")
    )


def read_config(path: FilePath, additional: Files = None) -> Config:
    """A .sumocfg, or a bare network, with further additional files."""
    config = Config(None, Path(path))
    if is_config(path):
        config.path = Path(path)
        for element in read_elements(path, text_as="value"):
            _add_options(config, element, "")
        named = {key: config.files(key) for key in ("net-file", "route-files", "additional-files")}
        if len(named["net-file"]) != 1:
            raise ValueError(f'{path} must name one network. Add <net-file value="net.xml"/>.')
        for key, files in named.items():
            for file in (file for file in files if not file.is_file()):
                raise config.options[key].error(f"{file} not found. Correct {key}.")
        (config.net,), config.routes, config.additional = named.values()
    config.additional = distinct([*config.additional, *config.locate(additional)])
    return config


def _add_options(config: Config, element: Element, section: str) -> None:
    for key, text in element.attributes.items():
        name = element.tag if key in ("value", "v") else key
        if key in ("value", "v") or (element.tag in _SECTIONS and ":" not in key):
            name = _SYNONYMS.get(name, name)
            if name in config.options:
                raise element.error(f"{name} is set twice. Remove one.")
            config.options[name] = element.with_text(name, text.strip())
            config.sections[name] = section if key in ("value", "v") else element.tag
    for child in element.children:
        _add_options(config, child, element.tag)


def with_includes(path: FilePath) -> Iterator[Element]:
    """The elements of a file, with those of each included file in its place."""
    count = 0

    def elements(file: Path, outer: tuple[Path, ...]) -> Iterator[Element]:
        nonlocal count
        for element in read_elements(file):
            if element.tag != "include":
                yield element
                continue
            inner, count = file.parent / element.text("href"), count + 1
            if not inner.is_file():
                raise element.error(f"{inner} not found. Correct the href.")
            if inner.resolve() in outer or len(outer) > 20 or count > _MOST_INCLUDES:
                raise element.error(
                    f"{inner} includes itself, or the includes are over 20 deep or "
                    f"{_MOST_INCLUDES:,} in all. Remove this one."
                )
            yield from elements(inner, (*outer, inner.resolve()))

    return elements(Path(path), (Path(path).resolve(),))
