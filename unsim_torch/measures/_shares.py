"""The route shares that a run used, worked out again from its curves.

Tables are (rows or moves, batch members x route updates, goals).
"""

import math

import torch
from torch import Tensor

from unsim_torch.measures._curves import pick
from unsim_torch.measures._graph import Graph
from unsim_torch.measures._limits import by_step
from unsim_torch.measures._run import Run
from unsim_torch.measures._waves import Road

_JAM_GAP = 0.01  # as in the kernels


def route_steps(run: Run) -> Tensor:
    """The steps at which routes were updated."""
    steps = torch.tensor(run._plan.clock(False).route_step).unique()
    return steps[steps < run._steps].to(run.cum_in.device, torch.long)


def route_shares(run: Run, road: Road, graph: Graph, nodes: Tensor) -> Tensor:
    """The share of each move among the vehicles that leave its row for each of `nodes`."""
    settings, steps = run._plan.settings, route_steps(run)

    def table(values: Tensor) -> Tensor:
        """From (..., links, updates, goals), any of which may be 1."""
        full = values.expand(*run.cum_in.shape[:-2], values.shape[-3], len(steps), -1)
        return full.movedim(-3, 0).flatten(1, -2)

    cost = _link_times(run, road, steps) * run.dt
    if "toll" in run._inputs:
        cost = cost + by_step(run, run._inputs["toll"])[..., steps]
    cost = table(cost[..., None])
    slack = 8 * torch.finfo(run.cum_in.dtype).eps
    there = (graph.head[:, None] == nodes)[:, None]
    with torch.no_grad():
        least = _shortest(graph, cost, there)
        total = (cost + least[: graph.links])[graph.after]
        usable = total.isfinite() & ~there[graph.before]
        move = torch.arange(len(total), device=total.device)[:, None, None]
        tied = usable & (total <= least[graph.before] * (1 + slack))
        choice = _lowest(graph, torch.where(tied, move, len(total)), len(total))
        best = move == choice[graph.before]
        if settings.loop_free:
            usable &= best | (least[graph.after] < least[graph.before] * (1 - slack))
    if settings.routing != "logit":
        return best.to(cost.dtype)

    utility = -table(run._inputs["logit_scale"][..., None, None, None]) * (
        cost + _along_tree(graph, cost, choice)[: graph.links]
    )
    if "route_bias" in run._inputs:
        columns = {
            run._plan.scenario.node_index(n): i for i, n in enumerate(run._plan.destinations)
        }
        bias = torch.nn.functional.pad(run._inputs["route_bias"], (0, 1))
        utility = utility + table(bias[..., None, [columns.get(n, -1) for n in nodes.tolist()]])
    utility = utility[graph.after]
    top = -_lowest(graph, torch.where(usable, -utility.detach(), math.inf), math.inf)
    weight = torch.where(usable, utility - top[graph.before], -math.inf).exp()
    whole = torch.zeros_like(top).index_add(0, graph.before, weight)
    return weight / torch.where(whole > 0, whole, 1)[graph.before]


def _link_times(run: Run, road: Road, steps: Tensor) -> Tensor:
    """Instantaneous travel times: (..., links, updates), in steps."""
    link, segments = road.grid()[0], run._plan.settings.segments
    if segments == 1:
        vehicles = pick(road.cum_in - road.cum_out, link, steps[None])[..., None]
    else:
        cuts = torch.arange(segments + 1).to(road.free_time) / segments
        vehicles = (
            -segments * road.passed(link[..., None], steps[None, :, None], cuts[None, None]).diff()
        )

    def pieces(values: Tensor) -> tuple[Tensor, ...]:
        return values[..., None, None, :].unbind(-1)

    lags, offsets = pieces(road.forward.lag), pieces(road.forward.offset)
    gaps = [(lag, offset + vehicles) for lag, offset in zip(lags[1:], offsets[1:], strict=True)]
    for lag, offset in zip(pieces(road.backward.lag), pieces(road.backward.offset), strict=True):
        gaps.append((lag, torch.maximum(offset - vehicles, _JAM_GAP * offset)))
    time = lags[0]
    for lag, gap in gaps:
        slower = lag * vehicles / gap.clamp(min=1e-12)
        time = torch.where(slower > time, slower, time)
    return time.mean(-1)


def _lowest(graph: Graph, values: Tensor, empty: float) -> Tensor:
    """The least value among each row's moves."""
    index = graph.before[:, None, None].expand_as(values)
    return values.new_full((graph.rows, *values.shape[1:]), empty).scatter_reduce(
        0, index, values, "amin"
    )


def _shortest(graph: Graph, cost: Tensor, there: Tensor) -> Tensor:
    least = torch.where(there, 0, cost.new_full((1, cost.shape[1], 1), math.inf))
    while True:
        found = least.minimum(_lowest(graph, (cost + least[: graph.links])[graph.after], math.inf))
        if not (found < least).any():
            return least
        least = found


def _along_tree(graph: Graph, cost: Tensor, choice: Tensor) -> Tensor:
    """The sum of `cost` from each row's end along the chosen moves, by pointer doubling."""
    goes = choice < len(graph.after)
    link = graph.after[torch.where(goes, choice, 0)]
    total = cost.expand(-1, -1, choice.shape[-1]).gather(0, link) * goes
    pointer = torch.where(goes, link, torch.arange(graph.rows, device=link.device)[:, None, None])
    for _ in range(graph.rows.bit_length()):
        total, further = total + total.gather(0, pointer), pointer.gather(0, pointer)
        if torch.equal(further, pointer):
            break
        pointer = further
    return total
