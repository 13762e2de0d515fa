"""A configuration that runs a user's scenario with new demand or signal plans."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._additional import TRAVELLERS
from unsim_torch.io.sumo._config import Config, Files, distinct, listed, read_config, with_includes
from unsim_torch.io.sumo._output import time_text, without_scale, write_xml
from unsim_torch.io.sumo._source import source_of
from unsim_torch.io.sumo.data import start_of
from unsim_torch.scenario import Scenario

_DROPPED = re.compile(
    r"scale|output-(prefix|suffix)|save-(config.*|template|schema)|configuration.*"
)
_INPUT_OPTIONS = re.compile(
    r"weight-files|load-state|astar\..*-distances|phemlight-path|.*\.input-file|selection-file"
    r"|device\.fcd-replay\.files?|gui-settings-file|edgedata-files|alternative-net-file"
)
_OUTPUT_OPTIONS = re.compile(
    r".*[.-](output|dump)|(message-|error-)?log|save-state\.(prefix|files)|device\.(ssm|toc)\.file"
)
_READERS = ("variableSpeedSign", "rerouter", "calibrator")  # their `file` is an input
_NO_FILE = {"", "nul", "/dev/null", "stdout", "stderr", "-"}


def write_sumo_config(
    path: FilePath,
    like: FilePath,
    *,
    routes: Files = None,
    scenario: Scenario | None = None,
    additional: Files = None,
) -> list[Path]:
    """Write a .sumocfg that runs the files of `write_sumo_demand` or `write_sumo_signals`.

    `sumo -c` runs it from any folder. It keeps the user's options except `scale`, which the new
    demand already includes. An additional file that has vehicles, scaled types or outputs is
    replaced by a copy beside `path`, without the vehicles and the scale. All outputs go beside
    `path` too, with its stem as a prefix, so the user's own outputs are not overwritten.

    Args:
        path: The file to write.
        like: The .sumocfg or the net.xml that the scenario was read from.
        routes: The new route files, which replace all others. Without them the demand stays as the
            scenario was read: its files, their vehicles and `scale` are all kept.
        scenario: Its clock replaces that of `like`, and its additional files are loaded.
        additional: Further additional files, which are loaded last.

    Returns:
        The files that were written, of which `path` is the first.
    """
    config, folder = read_config(like, additional), _Folder(Path(path))
    if scenario is not None:
        config.additional = distinct(
            [*map(Path, source_of(scenario).additional), *config.additional]
        )
    files = {"net-file": [config.net], "route-files": listed(routes, [folder.path.parent])}
    if keeps_demand := routes is None:
        read = [] if scenario is None else source_of(scenario).routes
        files["route-files"] = [*map(Path, read)] or config.routes
    inputs = {file.resolve() for file in (Path(like), *config.additional, *config.routes)}
    inputs |= {file.resolve() for named in files.values() for file in named}
    if folder.path in inputs:
        raise ValueError(f"{path} is one of the scenario's own files. Write to another name.")
    folder.taken |= inputs
    files["additional-files"] = [
        folder.additional(file, keeps_demand) for file in config.additional
    ]
    options = {name: ("input", folder.names(named)) for name, named in files.items() if named}
    if scenario is not None:
        begin = start_of(scenario)
        options["begin"] = "time", time_text(begin)
        options["end"] = "time", time_text(begin + scenario.duration)
    for name in config.options:
        is_dropped = _DROPPED.fullmatch(name) and not (keeps_demand and name == "scale")
        if name not in options and name not in files and not is_dropped:
            options[name] = config.sections[name] or "processing", folder.option(config, name)
    sections = defaultdict(list)
    for name, (section, text) in options.items():
        sections[section].append(Element(name, {"value": text}))
    write_xml(path, "configuration", [Element(k, {}, children=v) for k, v in sections.items()])
    return [Path(path), *folder.copies]


class _Folder:
    """The files beside the new configuration."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.taken = {self.path}
        self.copies: list[Path] = []
        self._new: dict[Path, Path] = {}

    def names(self, files: list[Path]) -> str:
        """Files as an option's text. Files beside the configuration get relative names."""
        paths = [Path(os.path.abspath(file)) for file in files]
        names = [p.name if p.parent.resolve() == self.path.parent else str(p) for p in paths]
        for name in (name for name in names if "," in name):
            raise ValueError(f"SUMO cannot open {name}, since it has a comma. Rename or move it.")
        return ",".join(names)

    def option(self, config: Config, name: str) -> str:
        if _INPUT_OPTIONS.fullmatch(name):
            return self.names(config.files(name))
        if _OUTPUT_OPTIONS.fullmatch(name) and config.text(name).lower() not in _NO_FILE:
            return self.names([self._beside(file) for file in config.files(name)])
        return config.text(name)

    def additional(self, file: Path, keeps_demand: bool) -> Path:
        """The file itself if it can stay as it is, or else a copy."""
        elements = list(with_includes(file))
        kept = [without_scale(element) for element in elements if element.tag not in TRAVELLERS]
        kept = elements if keeps_demand else kept
        moved = [self._moved(element, inputs=False) for element in kept]
        if [*map(_content, moved)] == [*map(_content, elements)]:
            return file
        self.copies.append(self._beside(file))
        write_xml(self.copies[-1], "additional", [self._moved(e, inputs=True) for e in kept])
        return self.copies[-1]

    def _beside(self, file: Path) -> Path:
        """The new place of a file. No two files get the same one."""
        file, number = file.resolve(), 1
        while file not in self._new:
            mark = f"{number}." if number > 1 else ""
            new = self.path.with_name(f"{self.path.stem}.{mark}{file.name}")
            if new not in self.taken:
                self.taken.add(new)
                self._new[file] = new
            number += 1
        return self._new[file]

    def _moved(self, element: Element, inputs: bool) -> Element:
        """A copy of `element` with outputs in this folder, and if `inputs`, absolute inputs."""
        attributes = dict(element.attributes)
        for name, text in element.attributes.items():
            reads = name in ("href", "edgesFile", "imgFile", "osgFile")
            reads |= name == "file" and element.tag in _READERS
            writes = name in ("file", "output", "dest") and not reads
            writes |= (element.tag, name, element.get("key")) == ("param", "value", "file")
            if text.lower() in _NO_FILE:
                continue
            if writes:
                attributes[name] = self._beside(Path(element.file).parent / text).name
            elif reads and inputs:
                attributes[name] = os.path.abspath(Path(element.file).parent / text)
        children = [self._moved(child, inputs) for child in element.children]
        return replace(element, attributes=attributes, children=children)


def _content(element: Element) -> tuple[object, ...]:
    return element.tag, element.attributes, [*map(_content, element.children)]
