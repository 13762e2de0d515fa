"""What the commands share: their options, and the folder that a job writes to.

A command calls `add_command` and the `add_*_arguments` that it needs. Its `run(args)` makes a
`Job` first, then `read_scenario(args)`, does its work, and ends with `job.finish()`.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unsim_torch._core.errors import number
from unsim_torch.cli._job import Job
from unsim_torch.io import load_scenario, read_gmns, read_tntp
from unsim_torch.io._parse.text import files_in
from unsim_torch.layer import TrafficLayer
from unsim_torch.routing import DUO, FixedTurns, FreeFlowRoutes, LogitDUO, Routing
from unsim_torch.scenario import Scenario

__all__ = [
    "Job",
    "add_command",
    "add_model_arguments",
    "add_scenario_arguments",
    "build_layer",
    "non_negative",
    "positive",
    "positive_int",
    "read_routing",
    "read_scenario",
]

_SHARED = (
    *("duration", "dt", "length_unit", "demand", "demand_scale", "profile", "capacity"),
    *("wave_speed", "value_of_time", "check"),
)
_GMNS = (
    *("speed_unit", "start_time", "zone_ids", "through_zones", "capacity_per", "uses"),
    "movements",
)
_TNTP = ("time_unit", "capacity_scale", "net")
_ROUTINGS: dict[str, tuple[Callable[..., Routing], tuple[str, ...]]] = {
    "logit": (LogitDUO, ("logit_scale", "route_interval", "travel_time", "loop_free", "feedback")),
    "duo": (DUO, ("route_interval", "travel_time")),
    "free-flow": (FreeFlowRoutes, ()),
    "fixed-turns": (FixedTurns, ()),
}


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


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    """The positional `network` and the readers' options, for `read_scenario`."""
    parser.add_argument(
        "network", type=Path, help="a GMNS folder, a TNTP folder or a saved scenario (.json)"
    )
    add = parser.add_argument_group("scenario").add_argument
    add("--duration", type=positive, metavar="S", help="simulated seconds; needed for a folder")
    add("--dt", type=positive, metavar="S", help="time step (default: picked from the links)")
    add("--length-unit", type=_number_or_name, metavar="UNIT", help="m, km, ft, mi or a size in m")
    add("--demand", type=Path, metavar="FILE", help="a trip table in place of the folder's")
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
    add("--wave-speed", type=positive, metavar="MPS", help="m/s; sets missing jam densities")
    add("--value-of-time", type=positive, metavar="X", help="currency per hour, to read tolls")
    off: dict[str, Any] = {"action": "store_false", "default": None}
    add("--no-check", dest="check", help="accept values that suggest a wrong unit", **off)

    add = parser.add_argument_group("GMNS only (units default to config.csv's)").add_argument
    add("--speed-unit", type=_number_or_name, metavar="UNIT", help="km/h, mph or m/s")
    add("--start-time", metavar="HH:MM", help="clock time at which the simulation starts")
    add("--zone-ids", choices=["zone_id", "node_id"], help="what the demand's ids refer to")
    add(
        "--through-zones",
        action=argparse.BooleanOptionalAction,
        help="may routes pass nodes where trips start or end? (default: all but centroids)",
    )
    add("--capacity-per", choices=["lane", "link"], help="what a capacity counts (default: lane)")
    add("--uses", metavar="LIST", help="allowed_uses that open a link (default: those of cars)")
    add("--no-movements", dest="movements", help="ignore movement.csv", **off)

    add = parser.add_argument_group("TNTP only (both units are needed)").add_argument
    add("--time-unit", type=_number_or_name, metavar="UNIT", help="s, min, h or a size in s")
    add("--capacity-scale", type=positive, metavar="X", help="factor on every capacity")
    add("--net", type=Path, metavar="FILE", help="the network file, if the folder has several")


def read_scenario(args: argparse.Namespace, *, demand: bool = True) -> Scenario:
    """The scenario that the arguments name. `demand=False` reads a folder's network alone."""
    path = args.network
    if not path.exists():
        raise ValueError(f"{path} not found. Give a GMNS or TNTP folder, or a saved scenario.")
    every = (*_SHARED, *_GMNS, *_TNTP)
    if not path.is_dir():
        if path.suffix.lower() in (".csv", ".tntp"):
            raise ValueError(f"{path} is one file of a network. Give its folder, {path.parent}.")
        _given(args, every, (), "a saved scenario, which holds its own clock, units and demand")
        return load_scenario(path)
    names = files_in(path)
    is_gmns = any(name.endswith(("link.csv", "links.csv")) for name in names)
    is_tntp = any(name.endswith(".tntp") for name in names)
    if is_gmns and is_tntp:
        is_tntp = any(getattr(args, name) is not None for name in _TNTP)
    own, kind = (_TNTP, "TNTP") if is_tntp else (_GMNS, "GMNS")
    options = _given(args, every, (*_SHARED, *own), f"a {kind} folder")
    if "duration" not in options:
        raise ValueError("Pass --duration, the simulated time in seconds, such as 7200.")
    source = options.pop("demand", True) if demand else False
    options.pop("demand", None)
    if not is_tntp:
        return read_gmns(path, demand=source, **options)
    if not {"length_unit", "time_unit"} <= options.keys():
        raise ValueError(
            "TNTP files state no units. Pass both, as in --length-unit mi --time-unit min."
        )
    return read_tntp(path, trips=source, **options)


def add_model_arguments(
    parser: argparse.ArgumentParser, *, routing: str = "logit", feedback: float | None = None
) -> None:
    """Routing and composition, for `build_layer`. A default `feedback` adds that option."""
    add = parser.add_argument_group("model").add_argument
    add("--routing", choices=list(_ROUTINGS), default=routing, help=f"(default: {routing})")
    add("--logit-scale", type=positive, metavar="X", help=f"1/s (default: {LogitDUO.scale:g})")
    add(
        "--route-interval",
        type=positive,
        metavar="S",
        help=f"seconds between route updates (default: {LogitDUO.interval:g})",
    )
    add("--travel-time", choices=["average", "segments"], help="link cost (default: average)")
    add("--loop-free", action="store_true", default=None, help="no detours away from the goal")
    if feedback is not None:
        add(
            "--feedback",
            type=non_negative,
            metavar="X",
            help=f"0 to 1; scales the gradient through route choice (default: {feedback:g})",
        )
    parser.set_defaults(feedback=None, default_feedback=feedback)
    add(
        "--composition",
        choices=["fifo", "mixed", "cumulative"],
        default="fifo",
        help="fifo is exact; mixed needs far less memory (default: fifo)",
    )


def read_routing(args: argparse.Namespace) -> Routing:
    """The route choice rule that the arguments name."""
    rule, allowed = _ROUTINGS[args.routing]
    given = _given(args, _ROUTINGS["logit"][1], allowed, f"--routing {args.routing}")
    if rule is LogitDUO and args.default_feedback is not None:
        given.setdefault("feedback", args.default_feedback)
    renamed = {"logit_scale": "scale", "route_interval": "interval"}
    return rule(**{renamed.get(name, name): value for name, value in given.items()})


def build_layer(args: argparse.Namespace, scenario: Scenario, **options: Any) -> TrafficLayer:
    """A layer with the arguments' routing and composition."""
    return TrafficLayer(scenario, read_routing(args), composition=args.composition, **options)


def positive(text: str) -> float:
    """An argument type: a finite number above 0."""
    return _number(text, positive=True)


def non_negative(text: str) -> float:
    """An argument type: a finite number, 0 or more."""
    return _number(text, least=0)


def positive_int(text: str) -> int:
    """An argument type: a whole number, 1 or more."""
    value = _number(text, least=1)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"the value must be a whole number, got {text}.")
    return int(value)


def _number(text: str, **bounds: Any) -> float:
    try:
        return number("the value", text, **bounds)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _profile(text: str) -> list[Any]:
    periods = [[non_negative(cell) for cell in part.split(":")] for part in text.split(",")]
    return [period[0] if len(period) == 1 else tuple(period) for period in periods]


def _given(
    args: argparse.Namespace, names: tuple[str, ...], allowed: tuple[str, ...], where: str
) -> dict[str, Any]:
    """The options that were typed. One that would have no effect is refused."""
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    for name, value in given.items():
        if name not in allowed:
            option = ("--no-" if value is False else "--") + name.replace("_", "-")
            raise ValueError(f"{option} does not apply to {where}. Leave it out.")
    return given
