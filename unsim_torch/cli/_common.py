"""What the commands share: their options, and the folder that a job writes to.

A command calls `add_command` and the `add_*_arguments` that it needs. Its `run(args)` makes a
`Job` first, then calls `read_scenario(args)` within `job.reading`, does its work, and ends with
`job.finish()`.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unsim_torch._core.errors import some, warn
from unsim_torch._core.files import locate
from unsim_torch.cli._job import Job
from unsim_torch.cli._model import add_model_arguments, build_layer, read_routing
from unsim_torch.cli._options import file_list, given_options, non_negative, positive, positive_int
from unsim_torch.io import load_scenario, read_gmns, read_sumo, read_tntp
from unsim_torch.io._parse.text import files_in
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io.sumo._config import is_config
from unsim_torch.scenario import Scenario

__all__ = [
    "Job",
    "add_command",
    "add_model_arguments",
    "add_scenario_arguments",
    "build_layer",
    "locate",
    "non_negative",
    "positive",
    "positive_int",
    "read_routing",
    "read_scenario",
]

_YEAR = 366 * 86400
_SHARED = (
    *("duration", "dt", "length_unit", "demand", "demand_scale", "profile", "capacity"),
    *("wave_speed", "value_of_time", "check", "speed_unit", "capacity_per"),
)
_GMNS = (
    *("start_time", "zone_ids", "through_zones", "uses"),
    *("movements", "junctions"),
)
_TNTP = ("time_unit", "capacity_scale", "net")
_SUMO = (
    *("duration", "dt", "demand", "additional", "zones", "demand_scale", "capacity_scale"),
    *("start_time", "junctions"),
)
_FOR_TRIPS = (
    *("demand", "zones", "demand_scale", "profile", "zone_ids", "through_zones"),
    "value_of_time",
)


def add_command(
    subparsers: Any,
    name: str,
    run: Callable[[argparse.Namespace], object],
    summary: str,
    description: str,
    examples: str,
    out: str | None = None,
) -> argparse.ArgumentParser:
    """A subcommand with `--out` (required unless `out` is its default) and `--quiet`.

    `description` and `examples` keep their line breaks.
    """
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=description,
        epilog="examples:\n" + "\n".join(f"  {line}" for line in examples.strip().splitlines()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        required=out is None,
        default=out,
        help="folder for the results" + (f" (default: {out})" if out else ""),
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(run=run)
    return parser


def add_scenario_arguments(parser: argparse.ArgumentParser, *, demand: bool = True) -> None:
    """The positional `network` and the readers' options, for `read_scenario`.

    With `demand=False`, options for trips are hidden from the help, but still accepted.
    """
    parser.add_argument(
        "network",
        type=Path,
        help="a GMNS folder, a TNTP folder, a SUMO .sumocfg or net.xml, a saved scenario (.json), "
        "or the name of a public data set, such as Anaheim",
    )
    add = parser.add_argument_group("scenario").add_argument
    add("--duration", type=positive, metavar="S", help="simulated seconds, unless the file says")
    add("--dt", type=positive, metavar="S", help="time step (default: picked from the links)")
    add("--length-unit", type=_number_or_name, metavar="UNIT", help="m, km, ft, mi or a size in m")
    files: dict[str, Any] = {"action": "append", "metavar": "FILE"}
    add(
        "--demand",
        help="a trip table in place of the folder's, or SUMO's flows, trips or tazRelations in "
        "place of the configuration's; looked for here, then beside the network. For SUMO it may "
        "be repeated, or list files with commas",
        **files,
    )
    add(
        "--additional",
        help="SUMO's additional files, likewise: signal plans, vehicle types, zones and loops",
        **files,
    )
    add("--zones", type=Path, metavar="FILE", help="SUMO's taz file, looked for likewise")
    add("--start-time", metavar="HH:MM", help="clock time at which the simulation starts")
    add("--demand-scale", type=non_negative, metavar="X", help="factor on every volume")
    add(
        "--profile",
        type=_profile,
        metavar="LIST",
        help="when the trips of a table without times depart: START:END:WEIGHT,... in seconds "
        "(default: over the first hour, or half of a duration under two hours)",
    )
    add(
        "--capacity",
        type=_number_or_name,
        metavar="VPH",
        help="veh/h in place of every capacity; for TNTP also from_b",
    )
    add("--capacity-scale", type=positive, metavar="X", help="factor on them, for TNTP and SUMO")
    add("--speed-unit", type=_number_or_name, metavar="UNIT", help="km/h, mph or m/s")
    add("--capacity-per", choices=["lane", "link"], help="what a capacity counts (GMNS: lane)")
    add("--wave-speed", type=positive, metavar="MPS", help="m/s; sets missing jam densities")
    add("--value-of-time", type=positive, metavar="X", help="currency per hour, to read tolls")
    off: dict[str, Any] = {"action": "store_false", "default": None}
    add(
        "--junctions",
        action=argparse.BooleanOptionalAction,
        help="read lane groups, signal plans and right of way; without them, SUMO's signals act "
        "as their green shares (default: on)",
    )
    add("--no-check", dest="check", help="accept values that suggest a wrong unit", **off)

    add = parser.add_argument_group("GMNS only (units default to config.csv's)").add_argument
    add("--zone-ids", choices=["zone_id", "node_id"], help="what the demand's ids refer to")
    add(
        "--through-zones",
        action=argparse.BooleanOptionalAction,
        help="may routes pass nodes where trips start or end? (default: all but centroids)",
    )
    add("--uses", metavar="LIST", help="allowed_uses that open a link (default: those of cars)")
    add("--no-movements", dest="movements", help="ignore movement.csv", **off)

    add = parser.add_argument_group("TNTP only (both units are needed)").add_argument
    add("--time-unit", type=_number_or_name, metavar="UNIT", help="s, min, h or a size in s")
    add("--net", type=Path, metavar="FILE", help="the network file, if the folder has several")
    for action in parser._actions:
        if not demand and action.dest in _FOR_TRIPS:
            action.help = argparse.SUPPRESS


def read_scenario(args: argparse.Namespace, *, demand: bool = True) -> Scenario:
    """The scenario that the arguments name. `demand=False` reads a folder's network alone."""
    scenario = _read(args, demand)
    args.has_junctions = scenario.has_junctions and args.network.suffix != ".json"
    return scenario


def _read(args: argparse.Namespace, demand: bool) -> Scenario:
    path = args.network
    if not path.exists():
        raise ValueError(
            f"{path} not found. Give a GMNS or TNTP folder, a SUMO configuration or network, or a "
            "saved scenario."
        )
    for name in () if demand else _FOR_TRIPS:
        if getattr(args, name) is not None:
            warn(f"--{name.replace('_', '-')} has no effect, since this command reads no trips.")
    every = (*_SHARED, *_GMNS, *_TNTP, *_SUMO)
    if is_xml(path):
        options = _reader_options(args, every, _SUMO, "a SUMO network")
        options.setdefault("junctions", demand)
        return read_sumo(path, **(options if demand else options | {"demand": None}))
    if not path.is_dir():
        if path.suffix.lower() in (".csv", ".tntp"):
            raise ValueError(f"{path} is one file of a network. Give its folder, {path.parent}.")
        given_options(
            args, every, (), "a saved scenario, which holds its own clock, units and demand"
        )
        return load_scenario(path)
    names = files_in(path)
    is_gmns = any(name.endswith(("link.csv", "links.csv")) for name in names)
    is_tntp = any(name.endswith(".tntp") for name in names)
    if is_gmns and is_tntp:
        is_tntp = any(getattr(args, name) is not None for name in _TNTP)
    own, kind = (_TNTP, "TNTP") if is_tntp else (_GMNS, "GMNS")
    for pattern in () if is_gmns or is_tntp else (r"\.sumo\.?cfg$", r"net\.xml(\.gz)?$"):
        if found := [str(file) for name, file in names.items() if re.search(pattern, name)]:
            which = f"its file, {found[0]}" if len(found) == 1 else f"one of {some(found)}"
            raise ValueError(f"{path} holds a SUMO scenario. Give {which}.")
    options = _reader_options(args, every, (*_SHARED, *own), f"a {kind} folder")
    tables = options.pop("demand", [True])
    if demand and len(tables) > 1:
        raise ValueError(
            f"A {kind} folder takes one --demand, and got {some(map(str, tables))}. Put their rows "
            "in one file."
        )
    source = tables[0] if demand else False
    if not is_tntp:
        options.setdefault("junctions", demand)
        return read_gmns(path, demand=source, **options)
    if not {"length_unit", "time_unit"} <= options.keys():
        raise ValueError(
            "TNTP files state no units. Pass both, as in --length-unit mi --time-unit min."
        )
    return read_tntp(path, trips=source, **options)


def _reader_options(
    args: argparse.Namespace, names: tuple[str, ...], allowed: tuple[str, ...], where: str
) -> dict[str, Any]:
    options = given_options(args, names, allowed, where)
    if "duration" not in options and not is_config(args.network):
        raise ValueError("Pass --duration, the simulated time in seconds, such as 7200.")
    if options.get("duration", 0) > _YEAR:
        raise ValueError(
            f"--duration {options['duration']:g} is in seconds, and the limit is a year. Shorten "
            "it to the time that the trips need, such as 7200."
        )
    for name in options.keys() & {"demand", "additional"}:
        options[name] = file_list(args, name)
        if not options[name]:
            raise ValueError(f"--{name} names no file. Name one, or leave it out.")
    if "zones" in options:
        options["zones"] = locate(options["zones"], args.network)
    return options


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _profile(text: str) -> list[Any]:
    periods = [[non_negative(cell) for cell in part.split(":")] for part in text.split(",")]
    return [period[0] if len(period) == 1 else tuple(period) for period in periods]
