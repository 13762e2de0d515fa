"""A run of SUMO itself, to check a result: its trips' statistics, and its counts at any sites."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element, read_elements
from unsim_torch.io.sumo._config import read_config
from unsim_torch.io.sumo.data import start_of
from unsim_torch.io.sumo.terminals import END, START, route_edges, terminal_edges
from unsim_torch.observations import Observations, Site, _sites_of
from unsim_torch.scenario import Scenario

Span = tuple[float, float]
_Tally = tuple[str, str | tuple[str, str]]  # An attribute of edgeData and its edge, or a turn.
_TURN = "turn"
_STEM = "unsim-check"
_DEEPEST = 40  # folders


class SumoRun(NamedTuple):
    """The results of one run of SUMO.

    Attributes:
        loaded: The vehicles that SUMO loaded.
        finished: The vehicles that arrived.
        teleported: How often SUMO teleported a stuck vehicle.
        trip_time: The mean of the finished trips, with their wait to depart (s).
        time_lost: The part of `trip_time` that free flow would save (s).
        counts: (rows,) for each set of observations. NaN where SUMO cannot count the site.
    """

    loaded: int
    finished: int
    teleported: int
    trip_time: float
    time_lost: float
    counts: list[np.ndarray]


def find_sumo() -> str:
    """The program that $SUMO names, or else the one on PATH, in $SUMO_HOME or beside Python."""
    if named := os.environ.get("SUMO"):
        if found := shutil.which(named):
            return os.path.abspath(found)
        raise ValueError(f"SUMO is set to {named!r}, which is no program. Correct it, or unset it.")
    home = os.environ.get("SUMO_HOME")
    for folder in (None, home and os.path.join(home, "bin"), os.path.dirname(sys.executable)):
        if found := shutil.which("sumo", path=folder):
            return os.path.abspath(found)
    raise ValueError(
        "The program sumo was not found on PATH, in SUMO_HOME or beside Python. Install it with "
        "pip install eclipse-sumo, or set the variable SUMO to its path."
    )


def run_sumo(
    config: FilePath, scenario: Scenario, counts: Sequence[Observations] = (), *, seed: int = 1
) -> SumoRun:
    """Run a configuration of `scenario`'s network, and count where and when `counts` do.

    The outputs that the configuration and its detectors ask for are discarded, since one of them
    may be the very file that the counts came from.
    """
    start, places = start_of(scenario), _Places(scenario)
    wanted = [
        [
            (places.tallies(site), (round(start + a, 3), round(start + b, 3)))
            for site, a, b in zip(_sites_of(x), x.start.tolist(), x.end.tolist(), strict=True)
        ]
        for x in counts
    ]
    spans: dict[bool, set[Span]] = {True: set(), False: set()}
    for tallies, span in (row for rows in wanted for row in rows):
        for kind, _ in tallies:
            spans[kind == _TURN].add(span)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        _run(Path(config).absolute(), folder, spans[False], bool(spans[True]), seed)
        seen = _edge_counts(folder) + _turn_counts(folder, spans[True])
        totals = {element.tag: element for element in _output(folder, "totals")}
    found = [
        np.array(
            [sum(seen[x, span] for x in tallies) if tallies else math.nan for tallies, span in rows]
        )
        for rows in wanted
    ]
    trips = totals["vehicleTripStatistics"]
    wait = max(trips.number("departDelay", least=-math.inf), 0)
    return SumoRun(
        int(totals["vehicles"].number("loaded")),
        int(trips.number("count")),
        int(totals["teleports"].number("total")),
        trips.number("duration", least=-math.inf) + wait,
        trips.number("timeLoss", least=-math.inf) + wait,
        found,
    )


class _Places:
    """Turns sites into what SUMO counts."""

    def __init__(self, scenario: Scenario) -> None:
        self._edges = {side: terminal_edges(scenario, side) for side in (START, END)}
        self._sharers = {side: Counter(edges.values()) for side, edges in self._edges.items()}

    def tallies(self, site: Site) -> list[_Tally]:
        """The SUMO counts that add up to the site's count.

        The list is empty if SUMO lacks one of the links, or cannot tell the site's trips from
        others on their edge.
        """
        links = (*site.entering, *site.leaving, *(link for turn in site.turns for link in turn))
        if route_edges(links) != links:
            return []
        found: list[_Tally] = [(_TURN, turn) for turn in site.turns]
        found += [(kind, edge) for edge in site.entering for kind in ("entered", "departed")]
        found += [(kind, edge) for edge in site.leaving for kind in ("left", "arrived")]
        ends = (START, "departed", site.origins), (END, "arrived", site.destinations)
        for side, kind, nodes in ends:
            for edge, share in Counter(self._edges[side].get(node, "") for node in nodes).items():
                if share != self._sharers[side][edge]:
                    return []
                found.append((kind, edge))
        return found


def _run(config: Path, folder: Path, spans: Collection[Span], turns: bool, seed: int) -> None:
    meters = (
        f'<edgeData id="{_STEM}-{n}" file="{_STEM}-edges-{n}.xml" begin="{begin}" end="{end}" '
        f'period="{period}" excludeEmpty="true"/>'
        for n, (begin, end, period) in enumerate(_series(spans))
    )
    (folder / f"{_STEM}.add.xml").write_text(f"<additional>{''.join(meters)}</additional>")
    additional = [*map(os.path.abspath, read_config(config).additional), f"{_STEM}.add.xml"]
    options = {
        "configuration-file": config,
        "additional-files": ",".join(additional),
        # SUMO inserts the prefix after an output's folder, so "../" first leads up to the root.
        "output-prefix": "../" * _DEEPEST + f"{folder.relative_to(folder.anchor).as_posix()}/",
        "statistic-output": f"{_STEM}-totals.xml",
        "seed": seed,
        "remote-port": 0,
        "xml-validation": "never",
        **dict.fromkeys(("no-step-log", "no-warnings", "duration-log.statistics"), "true"),
        **dict.fromkeys(("random", "human-readable-time"), "false"),
    }
    if turns:
        options["vehroute-output"] = f"{_STEM}-routes.xml"
        for name in ("exit-times", "write-unfinished", "last-route"):
            options[f"vehroute-output.{name}"] = "true"
    command = [find_sumo(), *(f"--{name}={value}" for name, value in options.items())]
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
    )
    # SUMO exits with code 0 when interrupted, so only its statistics file proves a finished run.
    if done.returncode or not any(folder.glob(f"{_STEM}-totals*")):
        errors = [line for line in done.stderr.splitlines() if line.startswith("Error")]
        reason = " ".join(errors[:3]) or done.stderr.strip()[-300:] or "It gave no reason."
        raise ValueError(f"SUMO could not run {config}. {reason} Try: sumo -c {config}")


def _series(spans: Collection[Span]) -> list[tuple[float, float, float]]:
    """Join equal, consecutive spans as (begin, end, period), since each edgeData slows SUMO."""
    begins: dict[tuple[float, float], float] = {}
    for begin, end in sorted(spans):
        period = round(end - begin, 3)
        begins[end, period] = begins.pop((begin, period), begin)
    return [(begin, *rest) for rest, begin in begins.items()]


def _output(folder: Path, name: str) -> Iterator[Element]:
    for path in folder.glob(f"{_STEM}-{name}*"):
        yield from read_elements(path)


def _edge_counts(folder: Path) -> Counter[tuple[_Tally, Span]]:
    seen: Counter[tuple[_Tally, Span]] = Counter()
    for interval in _output(folder, "edges"):
        span = interval.number("begin"), interval.number("end")
        for edge in interval.all("edge"):
            for kind in ("entered", "departed", "left", "arrived"):
                seen[(kind, edge.get("id")), span] = round(edge.number(kind, 0.0))
    return seen


def _turn_counts(folder: Path, spans: Collection[Span]) -> Counter[tuple[_Tally, Span]]:
    """Count turns at the time that a vehicle leaves the inlink. Turns not yet made have no time."""
    times = defaultdict(list)
    for route in (x for vehicle in _output(folder, "routes") for x in vehicle.all("route")):
        edges = route.get("edges").split()
        for *turn, time in zip(edges, edges[1:], route.get("exitTimes").split(), strict=False):
            times[turn[0], turn[1]].append(float(time))
    seen: Counter[tuple[_Tally, Span]] = Counter()
    for pair, passed in times.items():
        counts = np.diff(np.searchsorted(sorted(passed), list(spans))).ravel().tolist()
        seen.update({((_TURN, pair), span): n for span, n in zip(spans, counts, strict=True)})
    return seen
