"""The inputs of `forward`: their shapes, their dtype and their batch axes."""

import inspect
from collections.abc import Callable, Container
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unsim_kernels.rules import rules_that
from unsim_torch._core.errors import some, unknown
from unsim_torch._layer.input_table import INPUTS, documentation, lacking
from unsim_torch._layer.plan import Plan
from unsim_torch.diagram import Diagram

# The trailing axes of each input. K and vertices may have any length.
AXES = {name: row.axes for name, row in INPUTS.items()}
# The trailing axes of the arguments of `state_from`.
TRAFFIC_AXES = {
    **dict.fromkeys(["density", "flow", "speed"], ("links",)),
    "origin_queue": ("origins",),
    "destinations": ("links", "destinations"),
    "destinations[1]": ("origins", "destinations"),
}
_ALL_AXES = AXES | dict.fromkeys(["diagram_density", "diagram_flow"], ("links", "vertices"))
_ALL_AXES |= TRAFFIC_AXES
# The trailing axes of the arguments that steer the equilibrium solver.
SOLVER_AXES = {"routes": ("route intervals", "choices", "destinations"), "iterations": ()}
_ALL_AXES |= SOLVER_AXES
TRIANGLE = ("free_flow_speed", "capacity", "jam_density", "wave_speed")

Forward = TypeVar("Forward", bound=Callable[..., Any])


def listed(forward: Forward) -> Forward:
    """Name each of the method's `**inputs` in its signature and in its docstring."""
    signature = inspect.signature(forward)
    *own, rest = signature.parameters.values()
    named = [inspect.Parameter(name, own[-1].KEYWORD_ONLY, default=None) for name in INPUTS]
    vars(forward)["__signature__"] = signature.replace(parameters=[*own, *named, rest])
    text = inspect.cleandoc(forward.__doc__ or "")
    forward.__doc__ = f"{text}\n\nKeyword Args:\n{documentation(' ' * 4)}"
    return forward


def axes(name: str) -> tuple[str, ...]:
    """Trailing axes of an input, or of a part of a saved state (which has two)."""
    return _ALL_AXES.get(name, ("rows", "columns"))


def label(plan: Plan, axis: str, position: int) -> str:
    """A position along an axis, as the user knows it."""
    if axis == "OD pairs":
        return "OD pair {!r} -> {!r}".format(*plan.od_pairs[position])
    if axis == "routes":
        origin, destination, links, _ = plan.scenario.routes[position]
        return f"route {origin!r} -> {destination!r}" + f" by {some(links, len(links))}" * bool(
            links
        )
    if axis == "periods":
        return "{:.9g}-{:.9g} s".format(*plan.demand_times[position : position + 2])
    if axis == "turns":
        return str(plan.turns[position])
    if axis == "nodes":
        return f"node {plan.scenario.nodes[position]!r}"
    if axis == "links":
        return f"link {plan.links[position]!r}"
    if axis == "lane groups":
        link, outlinks, *_ = plan.lanes.groups[position]
        return f"the lane group from link {link!r} to {some(outlinks)}"
    if axis == "signals":
        return f"signal {plan.scenario.signals[position].name!r}"
    if axis == "phases":
        phases = [(k, x.name) for x in plan.scenario.signals for k in range(len(x.phases))]
        return "phase {} of signal {!r}".format(*phases[position])
    if axis == "origins":
        return f"origin {plan.outline.origins[position]!r}"
    if axis == "destinations":
        return f"destination {plan.destinations[position]!r}"
    words = {"K": "period", "route intervals": "interval", "choices": "row"}
    return f"{words.get(axis, 'vertex')} {position}"


def has_path(plan: Plan, name: str) -> Tensor:
    """For each row of "demand" or "route_demand", whether a path leads to its destination."""
    return plan.routes.has_path if plan.routes and name == "route_demand" else plan.has_path


def check_name(plan: Plan, name: str) -> None:
    if name not in AXES:
        raise unknown("input", name, AXES)
    if name not in plan.defaults and (what := lacking(name, plan.scenario)):
        raise ValueError(
            f"{name} has no effect, since the scenario has no {what}. Add some, or read the "
            "network with junctions=True."
        )
    if name not in plan.defaults:
        others = rules_that(lambda rule: name in rule.inputs)
        raise ValueError(f"{name} has no effect with {plan.routing}. Use routing={others}.")


def check_triangle(names: Any) -> None:
    if all(name in names for name in ("capacity", "jam_density", "wave_speed")):
        raise ValueError(
            "A triangular diagram has three free values, so capacity, jam_density and wave_speed "
            "cannot all be passed or learned. Leave one of them out."
        )


def check_demand(names: Any) -> None:
    if "demand" in names and "route_demand" in names:
        raise ValueError("demand is the sum of route_demand. Pass or learn only one of them.")


def as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        if isinstance(value, list | tuple) and any(isinstance(x, Tensor) for x in value):
            raise TypeError(
                f"{name} is a list of tensors, whose gradients would be lost. Use torch.stack."
            )
        try:  # An array is copied, since autograd cannot detect that it is overwritten later.
            own = value.copy() if isinstance(value, np.ndarray) else value
            return torch.tensor(own, dtype=working_dtype([like]), device=like.device)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}.") from None
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense, real tensor, got {value.dtype}, {value.layout}.")
    if value.device != like.device:
        raise ValueError(
            f"{name} is on {value.device} and the layer on {like.device}. Move one with .to()."
        )
    return value


def working_dtype(tensors: list[Tensor]) -> torch.dtype:
    """The dtype of the simulation: float64 if any of `tensors` has it, and otherwise float32."""
    return torch.float64 if any(x.dtype == torch.float64 for x in tensors) else torch.float32


def from_diagram(diagram: Diagram, others: Any) -> dict[str, Tensor]:
    if not isinstance(diagram, Diagram):
        raise TypeError(f"diagram must be a Diagram, got {type(diagram).__name__}.")
    clash = [name for name in TRIANGLE if name in others]
    if clash:
        raise ValueError(f"diagram replaces {' and '.join(clash)}. Pass or learn only one of them.")
    if not (isinstance(diagram.density, Tensor) and isinstance(diagram.flow, Tensor)):
        raise TypeError("diagram's density and flow must be tensors.")
    vertices = diagram.flow.shape[-1:]
    if diagram.density.shape[-1:] != vertices or not 0 <= diagram.apex < sum(vertices) - 1:
        raise ValueError(
            "diagram needs the same number of vertices in density and flow, and an apex before "
            f"the last: got {tuple(diagram.density.shape)}, {tuple(diagram.flow.shape)} and "
            f"apex={diagram.apex}."
        )
    return {"diagram_density": diagram.density, "diagram_flow": diagram.flow}


def check_shape(plan: Plan, name: str, value: Tensor, one_period: bool = False) -> None:
    sizes = {
        "OD pairs": len(plan.od_pairs),
        "routes": len(plan.routes.pair) if plan.routes else 0,
        "periods": 1 if one_period else len(plan.demand_times) - 1,
        "links": len(plan.links),
        "nodes": len(plan.defaults["node_capacity"]),
        "turns": len(plan.turns),
        "lane groups": len(plan.lanes.groups),
        "signals": len(plan.defaults.get("signal_offset", ())),
        "phases": len(plan.defaults.get("phase_duration", ())),
        "origins": len(plan.outline.origins),
        "destinations": len(plan.destinations),
    }
    if name == "routes":
        sizes["route intervals"] = len(plan.clock().route_step)
        sizes["choices"] = len(plan.network.by_node.share_links)
    names = axes(name)
    tail = value.shape[value.dim() - len(names) :]
    if value.dim() < len(names) or any(
        size != sizes.get(axis, size) or size == 0 for axis, size in zip(names, tail, strict=True)
    ):
        expected = ", ".join(str(sizes.get(axis, axis)) for axis in names)
        hint = " For a constant, K is 1: pass x[..., None]." if "K" in names else ""
        hint += " Pass the routes of a Result of this layer." * (name == "routes")
        raise ValueError(
            f"{name} must have shape ({expected}{',' * (len(names) == 1)}), that is "
            f"({', '.join(names)}), after any batch axes; got {tuple(value.shape)}.{hint}"
        )


def missing(plan: Plan, given: Container[str]) -> dict[str, Tensor]:
    """The scenario's float64 defaults for the inputs that the kernels need and `given` lacks."""
    return {
        name: plan.defaults.get(f"given_{name}", plan.defaults[name])
        for name in plan.always
        if name not in given and not (name in TRIANGLE and "diagram_flow" in given)
    }


def prepare(plan: Plan, given: dict[str, Tensor], like: Tensor) -> dict[str, Tensor]:
    """Cast `given` to one dtype, and add the demand and whatever a wave speed implies."""
    dtype = working_dtype([like, *given.values()])
    values = {name: value.to(dtype) for name, value in given.items()}

    def value(name: str) -> Tensor:
        return values[name] if name in values else plan.defaults[name].to(like.device, dtype)

    if plan.routes and "route_demand" in values:
        values["demand"] = plan.routes.by_pair(values["route_demand"])
    elif plan.routes and "demand" in values:
        values["route_demand"] = plan.routes.by_route(values["demand"])
    values["demand"] = value("demand")
    if "wave_speed" in values:
        batch_shape(values)
        pace = 1 / value("free_flow_speed") + 1 / values["wave_speed"]
        if "jam_density" in given:
            values["capacity"] = values["jam_density"] / pace
        else:
            values["jam_density"] = value("capacity") * pace
    return values


def complete(plan: Plan, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """The prepared `values` and the missing defaults, copied so that later writes do no harm."""
    like = values["demand"]
    return {
        name: value.to(like.device, like.dtype, copy=True)
        for name, value in (values | missing(plan, values)).items()
        if name not in SOLVER_AXES
    }


def aligned(values: dict[str, Tensor]) -> tuple[dict[str, Tensor], int]:
    """Give all `values` the same number of batch axes, and return that number too."""
    rank = len(batch_shape(values))
    return {
        name: value[(None,) * (rank - len(batch_of(name, value)))] if rank else value
        for name, value in values.items()
    }, rank


def sample(kind: str, batch: torch.Size, index: Any) -> Callable[[Tensor, int], Tensor]:
    """A function `pick(value, own)` that indexes the batch axes before the last `own` axes."""
    if not batch:
        raise TypeError(f"This {kind} is a single one, with no batch axis to index.")
    index = index if isinstance(index, tuple) else (index,)
    try:
        torch.empty(()).expand(batch)[index]
    except (IndexError, TypeError) as error:
        raise IndexError(f"A {kind} with batch shape {tuple(batch)}: {error}") from None

    def pick(value: Tensor, own: int) -> Tensor:
        whole = value.expand(batch + value.shape[value.dim() - own :])
        return whole[(*index, *[slice(None)] * own)]

    return pick


def batch_of(name: str, value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape[: value.dim() - len(axes(name))])


def batch_shape(values: dict[str, Tensor]) -> tuple[int, ...]:
    shapes = {name: batch_of(name, value) for name, value in values.items()}
    shapes = {name: shape for name, shape in shapes.items() if shape}
    rank = max([0, *map(len, shapes.values())])
    batch = [1] * rank
    for shape in shapes.values():
        for axis, size in enumerate(shape, rank - len(shape)):
            if batch[axis] == 1:
                batch[axis] = size
            elif size != 1 and size != batch[axis]:
                listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
                raise ValueError(f"The batch axes of the inputs do not broadcast: {listed}.")
    return tuple(batch)
