"""Adapting a start to the layer that runs from it, whose OD pairs and routing rule may differ."""

import math
from typing import Any

import torch
from torch import Tensor

from unsim_kernels.model.schedules import LIMITS
from unsim_kernels.state import records
from unsim_torch._layer.plan import Plan
from unsim_torch._start.columns import Start, flat_before, rounded
from unsim_torch._start.outline import Outline
from unsim_torch.measures._run import first_where

_NOBODY = 1e-3  # vehicles


def for_kernels(plan: Plan, theirs: Outline, start: Start, limits: dict[str, int]) -> records.Start:
    """Convert `start` from the outline `theirs`. `limits` gives the rows of each limit in use."""
    start = _translated(plan, theirs, start)
    for name in ("entered", "left", "waiting"):  # Each length is compiled separately.
        if (columns := start[name].shape[-1]) > 1:
            start[name] = flat_before(start[name], rounded(columns))
    if plan.outline.destinations and start["order"].shape != start["mix"].shape:
        order = start["order"].unflatten(-2, (len(plan.lanes.groups), -1))
        start["order"] = flat_before(order, start["entered"].shape[-1], -2).flatten(-3, -2)
    unused = [*LIMITS, *(() if plan.outline.destinations else ("order", "mix"))]
    found = {name: start.get(name) for name in records.Start._fields if name not in unused}
    found["memory"] = start.get(plan.routing.name)
    for name, rows in limits.items():
        found[name] = start.get(name, start["known"].new_full((rows, 1), math.inf))
    return records.Start(**found)


def _translated(plan: Plan, theirs: Outline, start: Start) -> Start:
    """Reindex `start` to the plan's OD pairs, for "waiting", and to its destinations."""
    ours = plan.outline
    if theirs.network != ours.network:
        raise ValueError(
            "state comes from a layer with another network or time step. The links, their order "
            "and lengths, the permitted turns and dt must be the same."
        )
    if plan.settings.composition == "cumulative" and ours.destinations:
        raise ValueError(
            'composition="cumulative" goes by all that ever entered a link, so it cannot start '
            'from traffic. Use "fifo" or "mixed".'
        )
    if ours.destinations and not theirs.destinations:
        raise ValueError(
            f"state comes from FixedTurns, and has no destinations for {plan.routing} to go by. "
            "Pass its densities to this layer's state_from."
        )
    start = dict(start)
    if ours.destinations and ours.pairs == theirs.pairs:
        return start
    keys = [(origin, end if ours.destinations else None) for origin, end in plan.od_pairs]
    pairs = [(origin, end if ours.destinations else None) for origin, end in theirs.pairs]
    now = start["waiting"][..., -1]
    start["waiting"] = _moved(start["waiting"], -2, now, pairs, keys, "that wait for OD pair")
    if ours.destinations:
        names = theirs.destinations, ours.destinations, "bound for"
        now = start["order"].unflatten(-2, (len(plan.lanes.groups), -1))[..., -1, :].sum(-2)
        start |= {name: _moved(start[name], -1, now, *names) for name in ("order", "mix")}
    return start


def _moved(values: Tensor, axis: int, present: Tensor, old: Any, new: Any, who: str) -> Tensor:
    """Reindex `axis` from `old` to `new` names. Refuse to drop a name with vehicles `present`."""
    place = {name: number for number, name in reversed(list(enumerate(new)))}
    target = torch.tensor([place.get(name, len(new)) for name in old], device=values.device)
    lost = (present > _NOBODY) & (target == len(new))
    number = torch.arange(len(old), device=values.device).expand(lost.shape)
    if (first := first_where(lost, number)) is not None:
        raise ValueError(
            f"state has {first_where(lost, present):.4g} vehicles {who} {old[first]!r}, which "
            "this layer's demand lacks. Add it to the scenario: flow=0 declares a pair."
        )
    shape = list(values.shape)
    shape[axis] = len(new) + 1
    return values.new_zeros(shape).index_add(axis, target, values).narrow(axis, 0, len(new))
