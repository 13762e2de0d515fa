"""The inputs of `forward`: their shapes, their dtype and their batch axes."""

import functools
from typing import Any

import torch
from torch import Tensor

from unsim_torch._errors import unknown
from unsim_torch._plan import Plan
from unsim_torch.diagram import Diagram

# The trailing axes of each input. K and vertices may have any length.
AXES = {
    "demand": ("OD pairs", "periods"),
    "free_flow_speed": ("links",),
    "capacity": ("links",),
    "jam_density": ("links",),
    "wave_speed": ("links",),
    "merge_priority": ("links",),
    "toll": ("links", "K"),
    "outflow_capacity": ("links", "K"),
    "inflow_capacity": ("links", "K"),
    "node_capacity": ("nodes", "K"),
    "turning_fraction": ("turns", "K"),
    "logit_scale": (),
    "route_bias": ("links", "destinations"),
}
_DIAGRAM_AXES = {"diagram_density": ("links", "vertices"), "diagram_flow": ("links", "vertices")}
TRIANGLE = ("free_flow_speed", "capacity", "jam_density", "wave_speed")
_NEEDS = {
    "toll": "LogitDUO() or DUO()",
    "turning_fraction": "FixedTurns()",
    "logit_scale": "LogitDUO()",
    "route_bias": "LogitDUO()",
}


def axes(name: str) -> tuple[str, ...]:
    """Trailing axes of an input, or of a part of a saved state (which has two)."""
    return (AXES | _DIAGRAM_AXES).get(name, ("rows", "columns"))


def check_name(plan: Plan, name: str) -> None:
    if name not in AXES:
        raise unknown("input", name, AXES)
    if name not in plan.defaults:
        raise ValueError(f"{name} has no effect with {plan.routing}. Use routing={_NEEDS[name]}.")


def check_triangle(names: Any) -> None:
    if all(name in names for name in ("capacity", "jam_density", "wave_speed")):
        raise ValueError(
            "A triangular diagram has three free values, so capacity, jam_density and wave_speed "
            "cannot all be passed or learned. Leave one of them out."
        )


def as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            return torch.as_tensor(value, dtype=working_dtype([like]), device=like.device)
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
    """The physics never runs below float32."""
    return torch.float64 if any(x.dtype == torch.float64 for x in tensors) else torch.float32


def from_diagram(diagram: Diagram, others: Any) -> dict[str, Tensor]:
    if not isinstance(diagram, Diagram):
        raise TypeError(f"diagram must be a Diagram, got {type(diagram).__name__}.")
    clash = [name for name in TRIANGLE if name in others]
    if clash:
        raise ValueError(f"diagram replaces {' and '.join(clash)}. Pass or learn only one of them.")
    vertices = diagram.flow.shape[-1:]
    if diagram.density.shape[-1:] != vertices or not 0 <= diagram.apex < sum(vertices) - 1:
        raise ValueError(
            "diagram needs the same number of vertices in density and flow, and an apex before "
            f"the last: got {tuple(diagram.density.shape)}, {tuple(diagram.flow.shape)} and "
            f"apex={diagram.apex}."
        )
    return {"diagram_density": diagram.density, "diagram_flow": diagram.flow}


def check_shape(plan: Plan, name: str, value: Tensor) -> None:
    sizes = {
        "OD pairs": len(plan.od_pairs),
        "periods": len(plan.demand_times) - 1,
        "links": len(plan.links),
        "nodes": len(plan.defaults["node_capacity"]),
        "turns": len(plan.turns),
        "destinations": len(plan.destinations),
    }
    names = axes(name)
    tail = value.shape[value.dim() - len(names) :]
    if value.dim() < len(names) or any(
        size != sizes.get(axis, size) or size == 0 for axis, size in zip(names, tail, strict=True)
    ):
        expected = ", ".join(str(sizes.get(axis, axis)) for axis in names)
        hint = " For a constant, K is 1: pass x[..., None]." if "K" in names else ""
        raise ValueError(
            f"{name} must have shape ({expected}{',' * (len(names) == 1)}), that is "
            f"({', '.join(names)}), after any batch axes; got {tuple(value.shape)}.{hint}"
        )


def complete(plan: Plan, given: dict[str, Tensor], like: Tensor) -> dict[str, Tensor]:
    """All that the kernels need, in one dtype: `given`, and the scenario's values for the rest."""
    dtype = working_dtype([like, *given.values()])
    values = {name: value.to(dtype) for name, value in given.items()}
    for name in plan.always:
        if name not in values and not (name in TRIANGLE and "diagram_flow" in values):
            default = plan.defaults.get(f"given_{name}", plan.defaults[name])
            values[name] = default.to(like.device, dtype)
    if "wave_speed" in values:
        batch_shape(values)
        pace = 1 / values["free_flow_speed"] + 1 / values["wave_speed"]
        if "jam_density" in given:
            values["capacity"] = values["jam_density"] / pace
        else:
            values["jam_density"] = values["capacity"] * pace
    return values


def batch_of(name: str, value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape[: value.dim() - len(axes(name))])


def batch_shape(values: dict[str, Tensor]) -> tuple[int, ...]:
    shapes = {name: batch_of(name, value) for name, value in values.items()}
    shapes = {name: shape for name, shape in shapes.items() if shape}
    try:
        return tuple(functools.reduce(torch.broadcast_shapes, shapes.values(), ()))
    except RuntimeError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"The batch axes of the inputs do not broadcast: {listed}.") from None
