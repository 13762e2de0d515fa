"""The options that choose the model. Those of route choice follow from the registered rules."""

import argparse
from typing import Any

from unsim_kernels.rules import RULES
from unsim_kernels.rules.base import Setting
from unsim_torch.cli._options import given_options, non_negative, positive, positive_int
from unsim_torch.fit.od.problem import has_routes
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.layer import TrafficLayer
from unsim_torch.routing import Routing
from unsim_torch.scenario import Scenario

_METAVARS = {"s": "S"}
_LAYER_DEFAULTS = {"composition": "fifo", "spillback": 1.0}


def add_model_arguments(
    parser: argparse.ArgumentParser,
    *,
    routing: str = "given for SUMO and other scenarios with routes, or else logit",
    feedback: float | None = None,
) -> None:
    """The options of `build_layer`. A default `feedback` adds that option.

    `routing` says how the command chooses a rule if none is named.
    """
    add = parser.add_argument_group("model").add_argument
    add("--routing", choices=list(RULES), help=f"(default: {routing})")
    for option, (about, defaults) in _rule_options().items():
        if option == "feedback":
            if feedback is None:
                continue
            defaults = dict.fromkeys(defaults, feedback)
        unit = f", {about.unit}" if about.unit else ""
        text = ", ".join(f"{name}: {_shown(value)}" for name, value in defaults.items())
        add(f"--{option.replace('_', '-')}", help=f"{about.help}{unit} ({text})", **_kind(about))
    parser.set_defaults(feedback=None, default_feedback=feedback, **_LAYER_DEFAULTS)
    add(
        "--composition",
        choices=["fifo", "mixed", "cumulative"],
        help="fifo is exact; mixed needs less memory (default: fifo)",
    )
    add(
        "--spillback",
        type=non_negative,
        metavar="X",
        help="0 (point queues) to 1; below 1 nothing can gridlock (default: 1)",
    )


def read_routing(args: argparse.Namespace) -> Routing:
    """The route choice rule that the arguments name."""
    rule = RULES[args.routing or "logit"]
    fields = {about.option: name for name, about in rule.options().items()}
    given = given_options(args, tuple(_rule_options()), tuple(fields), f"--routing {rule.name}")
    if "feedback" in fields and args.default_feedback is not None:
        given.setdefault("feedback", args.default_feedback)
    return rule(**{fields[option]: value for option, value in given.items()})


def rule_is_tuned(args: argparse.Namespace) -> bool:
    """Whether an option of some route choice rule was typed."""
    return any(getattr(args, option) is not None for option in _rule_options())


def rule_for_options(args: argparse.Namespace, *names: str) -> str:
    """The first of these rules that takes every option that was typed, or else the first."""
    typed = {option for option in _rule_options() if getattr(args, option) is not None}
    suited = (x for x in names if typed <= {about.option for about in RULES[x].options().values()})
    return next(suited, names[0])


def layer_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments' composition and spillback, where they are not a layer's own defaults."""
    return {name: vars(args)[name] for name, x in _LAYER_DEFAULTS.items() if vars(args)[name] != x}


def build_layer(
    args: argparse.Namespace, scenario: Scenario, usual: str = "logit", **options: Any
) -> TrafficLayer:
    """A layer with the arguments' model. Without routes or a named rule, it has the `usual` one."""
    if args.routing is None:
        args.routing = (
            "given"
            if (is_xml(args.network) or has_routes(scenario)) and not rule_is_tuned(args)
            else rule_for_options(args, usual, "logit")
        )
    return TrafficLayer(scenario, read_routing(args), **layer_options(args) | options)


def _rule_options() -> dict[str, tuple[Setting, dict[str, Any]]]:
    """Each option, with its default under each rule that takes it."""
    found: dict[str, tuple[Setting, dict[str, Any]]] = {}
    for rule in RULES.values():
        for field, about in rule.options().items():
            found.setdefault(about.option, (about, {}))[1][rule.name] = getattr(rule, field)
    return found


def _kind(about: Setting) -> dict[str, Any]:
    if about.values is bool:
        return {"action": "store_true", "default": None}
    if isinstance(about.values, tuple):
        return {"choices": list(about.values)}
    if about.values is int:
        return {"type": positive_int, "metavar": "N"}
    parse = positive if about.values == "positive" else non_negative
    return {"type": parse, "metavar": _METAVARS.get(about.unit, "X")}


def _shown(default: Any) -> str:
    if isinstance(default, bool):
        return "on" if default else "off"
    if default is None:
        return "automatic"
    return default if isinstance(default, str) else f"{default:g}"
