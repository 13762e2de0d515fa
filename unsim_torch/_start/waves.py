"""How far back the waves of a run reach, and the check that its history does too."""

import math

import torch
from torch import Tensor

from unsim_kernels.model import diagrams
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.plan import Plan
from unsim_torch._start.columns import for_waves, largest
from unsim_torch.measures._waves import OPS

_UNSEEN = 3  # diagrams whose values are traced get room for waves this many times slower

Sides = tuple[list[diagrams.Piece], list[diagrams.Piece]]


def waves_of(plan: Plan, values: dict[str, Tensor], apex: int) -> Sides:
    like = values["demand"]
    triangle = {name: plan.defaults[name].to(like) for name in _inputs.TRIANGLE[:3]}
    if "crossing_time" in plan.always:
        triangle["crossing_time"] = plan.defaults["crossing_time"].to(like)
    values, length = plan.lanes.by_group(triangle | values), plan.group_length.to(like)
    return diagrams.waves(OPS, length, values, apex, plan.settings.dt)


def reach_of(plan: Plan, values: dict[str, Tensor], apex: int) -> float:
    """Steps that the slowest wave takes along its link."""
    if not any(name in values for name in (*_inputs.TRIANGLE, "diagram_flow", "crossing_time")):
        return plan.outline.reach
    forward, backward = waves_of(plan, values, apex)
    reach = largest(torch.maximum(forward[-1].lag, backward[-1].lag))
    # The bridge refuses impossible diagrams by name.
    return reach if reach is not None and 0 < reach < math.inf else _UNSEEN * plan.outline.reach


def check_lead(plan: Plan, values: dict[str, Tensor], apex: int, first: int) -> None:
    """For a run from step `first` of a plan with a lead, on the values that reach the kernels."""
    counts = values["past_counts"]
    if counts.numel() and not counts[..., first, :].isfinite().all():
        raise ValueError("state holds a NaN or an infinity. Check what it was made from.")
    if for_waves((reach := reach_of(plan, values, apex)) * (1 - 1e-6)) > first:
        dt = plan.settings.dt
        raise ValueError(
            f"A wave takes {reach * dt:g} s along its link under these diagrams, and the state's "
            f"history covers {(first - 2) * dt:g} s. Pass state.as_start(), outside vmap and "
            "torch.compile, or give the scenario diagrams that are nearer to these."
        )
