"""The limits that time-varying capacities put on the flows in each step."""

import torch
from torch import Tensor

from unsim_kernels.layout.clock import period_weights
from unsim_kernels.model.diagrams import least_inflow
from unsim_torch.measures._graph import Graph
from unsim_torch.measures._run import Run
from unsim_torch.measures._waves import OPS, Road


def by_step(run: Run, values: Tensor) -> Tensor:
    """The mean over each step of an input of K periods: (..., K) to (..., steps)."""
    settings = run._replay_plan(run._plan, run._steps).settings
    first = 0 if run._is_step else run._first
    period, share = (
        torch.as_tensor(x[:, first : first + run._steps])
        for x in period_weights(settings, values.shape[-1])
    )
    return (values[..., period.to(values.device, torch.long)] * share.to(values)).sum(-2)


def exit_limit(run: Run, graph: Graph, capacity: Tensor) -> Tensor:
    """The most that may leave each row, given its `capacity`: (..., rows, steps), veh/step."""
    limit = _limited(run, "node_capacity", graph.head, capacity)
    links = torch.arange(graph.links, device=capacity.device)
    own = _limited(run, "outflow_capacity", links, capacity[..., : graph.links])
    return torch.cat([limit[..., links, :].minimum(own), limit[..., graph.links :, :]], -2)


def entry_limit(run: Run, road: Road) -> Tensor:
    """The most that may enter each link: (..., links, steps), veh/step."""
    most = _limited(run, "inflow_capacity", run._links(None), road.capacity)
    limit = road.room().minimum(most)
    if "spillback" not in run._inputs:
        return limit
    spillback = run._inputs["spillback"][..., None, None]
    return limit.maximum(least_inflow(OPS, road.capacity[..., None], most, spillback))


def _limited(run: Run, name: str, row: Tensor, capacity: Tensor) -> Tensor:
    if name not in run._inputs:
        return capacity[..., None].expand(*capacity.shape, run._steps)
    return by_step(run, (run._inputs[name][..., row, :] * run.dt).minimum(capacity[..., None]))
