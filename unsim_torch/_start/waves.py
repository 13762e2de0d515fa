"""How many steps of history the kinematic waves of a run need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unsim_kernels.model import diagrams
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.plan import Plan
from unsim_torch._start.columns import largest
from unsim_torch.measures._waves import OPS

SPEEDS = ("free_flow_speed", "diagram_flow", "crossing_time")  # Free-flow times depend on these.

_UNSEEN = 3  # If the diagrams are traced, allow for waves this many times slower.


class Reach(NamedTuple):
    """The most steps that a wave takes along its link."""

    any: float
    free: float  # the same for the free-flow wave alone
    source: str  # the "scenario", the "inputs", or a "guess" if the inputs cannot be read


def reach_of(plan: Plan, values: dict[str, Tensor], apex: int) -> Reach:
    if not any(name in values for name in (*_inputs.TRIANGLE, *SPEEDS)):
        return Reach(plan.outline.reach, plan.free_steps[0], "scenario")
    like = values["demand"]
    names = [*_inputs.TRIANGLE[:3], *(["crossing_time"] if "crossing_time" in plan.always else [])]
    given = {name: x.detach() for name, x in values.items()}
    given |= {name: plan.defaults[name].to(like) for name in names if name not in values}
    length = plan.group_length.to(like)
    forward, backward = diagrams.waves(
        OPS, length, plan.lanes.by_group(given), apex, plan.settings.dt
    )
    reach, free = largest(torch.maximum(forward[-1].lag, backward[-1].lag)), largest(forward[0].lag)
    if reach is None or free is None or not 0 < reach < math.inf:  # The bridge refuses bad values.
        return Reach(_UNSEEN * plan.outline.reach, _UNSEEN * plan.free_steps[0], "guess")
    return Reach(reach, free, "inputs")
