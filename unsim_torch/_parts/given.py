"""The table of given routes for a part. It follows from the demand of the whole scenario."""

import weakref

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.layout.clock import demand_cuts
from unsim_kernels.simulate import tabulate_routes
from unsim_torch import _bridge
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.plan import Plan
from unsim_torch.measures._curves import wide

_usual: "weakref.WeakKeyDictionary[Plan, dict[object, Tensor]]" = weakref.WeakKeyDictionary()


def route_table(
    plan: Plan, like: Tensor, demand: Tensor | None, earlier: Tensor | None, first: int, own: bool
) -> tuple[Tensor, Tensor | None]:
    """The kernels' input "routed", and the demand by route and time span that it is made from.

    The demand is `earlier` before step `first`, and `demand` from then on. With `own`, `demand` has
    one column for the whole part. `None` stands for the scenario's demand, whose table is cached.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(route_table)(plan, like, demand, earlier, first, own)
    steps, usual = plan.settings.steps, plan.defaults["route_demand"]
    if demand is None and earlier is None:
        tables, key = _usual.setdefault(plan, {}), (like.dtype, like.device)
        if key not in tables:
            cuts, period = demand_cuts(plan.demand_times, plan.settings.dt, np.array([0, steps]))
            with torch.inference_mode(False):
                tables[key] = _tabulated(plan, cuts, _by_span(usual.to(like), period))
        return tables[key], None
    cuts, period = demand_cuts(plan.demand_times, plan.settings.dt, np.arange(steps + 1))
    if demand is None or not own:
        demand = _by_span(usual.to(like) if demand is None else demand, period)
    earlier = _by_span(usual.to(like), period) if earlier is None else earlier
    demand = torch.where(torch.from_numpy(cuts[:-1] < first).to(like.device), earlier, demand)
    return _tabulated(plan, cuts, demand), demand


def _by_span(demand: Tensor, period: np.ndarray) -> Tensor:
    return pad(demand, (0, 1))[..., torch.from_numpy(period).to(demand.device)]


def _tabulated(plan: Plan, cuts: np.ndarray, demand: Tensor) -> Tensor:
    spans = torch.from_numpy(np.diff(cuts) * plan.settings.dt).to(demand.device, wide(demand))
    departed = pad((demand * spans).cumsum(-1), (1, 0)).to(demand.dtype)
    inputs = {"cuts": torch.from_numpy(cuts).to(demand)[None], "departed": departed}
    inputs["demand"] = demand.new_zeros(1, 1)
    return _bridge.replay(tabulate_routes, plan, *_inputs.aligned(inputs), 0)["routed"]
