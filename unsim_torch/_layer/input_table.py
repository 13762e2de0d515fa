"""Every input of a layer: its axes, range, default, parametrisation and documentation.

A new input is a row of `INPUTS`, and the equation in the kernels that reads it under that name.
"""

import textwrap
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from unsim_kernels.rules import RULES
from unsim_torch._core.records import LaneGroup, Turn
from unsim_torch._layer import topology
from unsim_torch.routing import Routing
from unsim_torch.scenario import Scenario


class Sources(NamedTuple):
    """The data from which the inputs' defaults are computed."""

    scenario: Scenario
    routing: Routing
    turns: list[Turn]
    destinations: list[str]
    paths: Callable[[], topology.FreeFlowPaths]
    spillback: float
    lane_groups: list[LaneGroup]

    def of_links(self, field: str) -> np.ndarray:
        """A field of each link's record, with NaN for `None`."""
        links = map(self.scenario.link, self.scenario.links)
        return np.array([getattr(link, field) for link in links], dtype=float)


class Input(NamedTuple):
    """A row of the table.

    Attributes:
        axes: The axes after the batch axes. K may have any length.
        doc: What follows the axes in the docstring of `forward`.
        values: The range. A "limit" is not negative and may be `inf`, and a "share" is 0 to 1.
        learned: How a learned parameter maps to the value: see `_layer.parameters`.
        default: The scenario's value. A limit is NaN where the scenario sets none.
        idle: The value that has no effect. A default that equals it is not passed to the kernels.
        unlimited: For a limit, the lowest value that never restricts the flow.
        needs: What a scenario must have for the input to exist.
    """

    axes: tuple[str, ...]
    doc: str
    values: Literal["positive", "not negative", "limit", "share", "finite"]
    learned: Literal["factor", "mirrored", "added", "folded", "shares"]
    default: Callable[[Sources], Any]
    idle: float | None = None
    unlimited: Callable[[Sources], np.ndarray] | None = None
    needs: Literal["junctions", "signals"] | None = None


def _of_links(field: str, doc: str) -> Input:
    return Input(("links",), doc, "positive", "factor", lambda x: x.of_links(field))


def _link_limit(field: str, doc: str) -> Input:
    return Input(
        ("links", "K"),
        doc,
        "limit",
        "mirrored",
        lambda x: x.of_links(field)[:, None],
        unlimited=lambda x: x.of_links("capacity")[:, None],
    )


def _wave_speed(sources: Sources) -> np.ndarray:
    speed, capacity, jam = map(sources.of_links, ("free_flow_speed", "capacity", "jam_density"))
    return capacity / (jam - capacity / speed)


def _node_width(sources: Sources) -> np.ndarray:
    """The total capacity of each node's inlinks and origin queue: (nodes, 1), veh/s."""
    scenario, origins = sources.scenario, set(sources.scenario.origins)
    width, links = np.zeros(len(scenario.nodes)), [*map(scenario.link, scenario.links)]
    for link in links:
        width[scenario.node_index(link.to_node)] += link.capacity
    for link in (link for link in links if link.from_node in origins):
        width[scenario.node_index(link.from_node)] += link.capacity
    return width[:, None]


def _of_rule(option: str, doc: str) -> Input:
    """The row of an input whose default is the setting `option` of the routing rule."""

    def default(sources: Sources) -> float:
        fields = {about.option: name for name, about in sources.routing.options().items()}
        return float(getattr(sources.routing, fields[option]))

    return Input((), doc, "not negative", "factor", default)


INPUTS = {
    "demand": Input(
        ("OD pairs", "periods"),
        "veh/s, with edges `scenario.demand_times`. Under `GivenRoutes`, a pair's routes share it "
        "as they do in the scenario.",
        "not negative",
        "mirrored",
        lambda x: x.scenario.demand_matrix(),
    ),
    "free_flow_speed": _of_links("free_flow_speed", "m/s."),
    # This row precedes capacity and jam density, which may be derived from it, so that a bad wave
    # speed is refused under its own name.
    "wave_speed": Input(
        ("links",),
        "m/s. Replaces jam density, or capacity if that is passed too.",
        "positive",
        "factor",
        _wave_speed,
    ),
    "capacity": _of_links("capacity", "veh/s."),
    "jam_density": _of_links("jam_density", "veh/m."),
    "merge_priority": _of_links("merge_priority", "the weight of a claim on scarce space."),
    "outflow_capacity": _link_limit("outflow_capacity", "veh/s. `inf` is no limit."),
    "inflow_capacity": _link_limit("inflow_capacity", "veh/s. `inf` is no limit."),
    "node_capacity": Input(
        ("nodes", "K"),
        "veh/s. `inf` is no limit.",
        "limit",
        "mirrored",
        lambda x: [[x.scenario.node(name).capacity] for name in x.scenario.nodes],
        unlimited=_node_width,
    ),
    "spillback": Input((), "from 0 to 1.", "share", "folded", lambda x: x.spillback, idle=1),
    "toll": Input(
        ("links", "K"), "s.", "finite", "mirrored", lambda x: x.of_links("toll")[:, None], idle=0
    ),
    "cost_factor": Input(
        ("links", "K"),
        "a factor on the time in a link's route cost, before the toll.",
        "not negative",
        "factor",
        lambda x: np.ones((len(x.scenario.links), 1)),
        idle=1,
    ),
    "turning_fraction": Input(
        ("turns", "K"),
        "with `FixedTurns`. Each inlink's sum to 1.",
        "not negative",
        "shares",
        lambda x: topology.default_fractions(x.scenario, x.turns, x.paths()),
    ),
    "route_bias": Input(
        ("links", "destinations"),
        "added to the logit.",
        "finite",
        "added",
        lambda x: np.zeros((len(x.scenario.links), len(x.destinations))),
        idle=0,
    ),
    "route_demand": Input(
        ("routes", "periods"),
        "veh/s, for `scenario.routes` under `GivenRoutes`. It replaces `demand`.",
        "not negative",
        "mirrored",
        lambda x: x.scenario.route_matrix(),
    ),
    "phase_duration": Input(
        ("phases",),
        "s, for the phases of `scenario.signals`, end to end. A cycle is their sum.",
        "positive",
        "factor",
        lambda x: [phase.duration for signal in x.scenario.signals for phase in signal.phases],
        needs="signals",
    ),
    "signal_offset": Input(
        ("signals",),
        "s, a time at which each signal's first phase starts.",
        "finite",
        "added",
        lambda x: [signal.offset for signal in x.scenario.signals],
        needs="signals",
    ),
    "crossing_time": Input(
        ("lane groups",),
        "s, to get through the junction from each of `layer.lane_groups`.",
        "not negative",
        "mirrored",
        lambda x: [group.crossing_time for group in x.lane_groups],
        idle=0,
        needs="junctions",
    ),
    **{
        about.option: _of_rule(about.option, f"{about.help}, {about.unit}.")
        for rule in RULES.values()
        for about in rule.options().values()
        if about.is_input
    },
}


def has_effect(name: str, routing: Routing) -> bool:
    """False for an input that only other rules take."""
    return name in routing.inputs or not any(name in rule.inputs for rule in RULES.values())


def lacking(name: str, scenario: Scenario) -> str | None:
    """What the input needs and the scenario does not have."""
    has = {None: True, "junctions": scenario.has_junctions, "signals": bool(scenario.signals)}
    return None if has[INPUTS[name].needs] else INPUTS[name].needs


def defaults(sources: Sources) -> tuple[dict[str, np.ndarray], list[str]]:
    """The default of each input that has an effect, and the names of those that every run needs.

    A limit that the scenario sets also appears as "given_<name>", with `inf` where it is not set.
    """
    values, always = {}, []
    for name, row in INPUTS.items():
        if not has_effect(name, sources.routing) or lacking(name, sources.scenario):
            continue
        value = values[name] = np.array(row.default(sources), dtype=float)
        is_needed = name != "wave_speed" and (row.idle is None or (value != row.idle).any())
        if row.unlimited is not None:
            values[name] = np.where(np.isnan(value), row.unlimited(sources), value)
            if is_needed := not np.isnan(value).all():
                values[f"given_{name}"] = np.nan_to_num(value, nan=np.inf)
        always += [name] * bool(is_needed)
    return values, always


def _shape_text(axes: tuple[str, ...]) -> str:
    return f"({', '.join(axes)}{',' * (len(axes) == 1)})"


def documentation(indent: str) -> str:
    """The rows as entries of a docstring."""
    entries = (
        f"{name} (Tensor): {_shape_text(row.axes)}, {row.doc}" for name, row in INPUTS.items()
    )
    wrapper = textwrap.TextWrapper(100, initial_indent=indent, subsequent_indent=indent + " " * 4)
    return "\n".join(map(wrapper.fill, entries))
