"""The options that choose the model: route choice and composition."""

import argparse
from collections.abc import Callable
from typing import Any

from unsim_torch.cli._options import given_options, non_negative, positive
from unsim_torch.layer import TrafficLayer
from unsim_torch.routing import DUO, FixedTurns, FreeFlowRoutes, LogitDUO, Routing
from unsim_torch.scenario import Scenario

_ROUTINGS: dict[str, tuple[Callable[..., Routing], tuple[str, ...]]] = {
    "logit": (LogitDUO, ("logit_scale", "route_interval", "travel_time", "loop_free", "feedback")),
    "duo": (DUO, ("route_interval", "travel_time")),
    "free-flow": (FreeFlowRoutes, ()),
    "fixed-turns": (FixedTurns, ()),
}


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
    given = given_options(args, _ROUTINGS["logit"][1], allowed, f"--routing {args.routing}")
    if rule is LogitDUO and args.default_feedback is not None:
        given.setdefault("feedback", args.default_feedback)
    renamed = {"logit_scale": "scale", "route_interval": "interval"}
    return rule(**{renamed.get(name, name): value for name, value in given.items()})


def build_layer(args: argparse.Namespace, scenario: Scenario, **options: Any) -> TrafficLayer:
    """A layer with the arguments' routing and composition."""
    return TrafficLayer(scenario, read_routing(args), composition=args.composition, **options)
