"""A start as the history that the kernels go on from, under the diagrams of the run at hand."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.layout.history import tally_sizes
from unsim_kernels.model.traffic import recent_steps
from unsim_torch._layer import memory
from unsim_torch._layer.plan import Plan
from unsim_torch._start.columns import (
    LIMITS,
    Start,
    by_destination,
    flat_before,
    for_waves,
    rounded,
    summed,
)
from unsim_torch._start.outline import Outline
from unsim_torch._start.waves import Sides, waves_of
from unsim_torch.measures._curves import residue
from unsim_torch.measures._run import first_where

_NOBODY = 1e-3  # vehicles


def length_of(plan: Plan, start: Start, reach: float) -> int:
    """The steps of the lead."""
    recent = recent_steps(plan.settings.dt) if plan.routing.memory_rows else 0
    stored = (start[name].shape[-1] for name in ("entered", "waiting"))
    return rounded(max(for_waves(reach), recent, *stored))


def history(
    plan: Plan, outline: Outline, start: Start, values: dict[str, Tensor], apex: int, lead: int
) -> dict[str, Tensor]:
    """The kernels' inputs for `lead` steps that end on `start`, whose layer had `outline`."""
    start, network, like = _translated(plan, outline, start), plan.network, start["entered"]
    rows = like.shape[:-2].numel() * lead * len(network.receiver)
    memory.require_bytes(
        4 * rows * (len(plan.outline.destinations) + 2) * like.element_size(),
        f"The {lead:,} steps of history behind the starting traffic",
        "They cover the slowest wave and the longest wait. Use a smaller batch or a longer dt.",
    )
    entered, left, hasty = _curves(start, waves_of(plan, values, apex), plan.settings.dt, lead)
    # Row 0 is zero, and all who entered before row 1 are between the two.
    zero = left[..., :1].detach()
    waiting = flat_before(start["waiting"], lead)
    before = torch.where(waiting[..., :1] < 0, waiting[..., :1], 0)
    past = {"past_demand": torch.cat([before, waiting], -1).diff().mT / plan.settings.dt}

    receiver, sender, origin, destination = (
        torch.as_tensor(x, device=like.device).long()
        for x in (network.receiver, network.sender, network.od_origin, network.od_destination)
    )
    origins = len(plan.outline.origins)
    departed = summed(-before, origin, origins)
    cum_in = _in_slots([entered - zero], receiver)
    cum_out = _in_slots([left - zero, pad(departed, (lead - 1, 0))], sender)
    others = sum(tally_sizes(plan.settings, network)[2:])
    past["past_counts"] = pad(_joined([cum_in, cum_out]).mT, (0, others, 1, 0))

    if destinations := len(plan.outline.destinations):
        queues = summed(before, origin * destinations + destination, origins * destinations)[..., 0]
        if plan.settings.composition == "fifo":
            order = torch.where(hasty[..., None], 0, by_destination(start, entered))
            stock = order[..., 0, :] - start["mix"] * (entered[..., :1] - zero)
            order = _in_slots([(order - stock[..., None, :]).flatten(-2)], receiver)
            order = order.unflatten(-1, (lead, destinations)).transpose(-2, -3)
            past["past_last_entered"] = order[..., -1, :, :]
            past["past_entered"] = pad(
                order[..., :-1, :, :].flatten(-3, -2), (0, 0, len(receiver), 0)
            )
        else:
            stock = start["order"].unflatten(-2, (len(plan.lanes.groups), -1))[..., -1, :]
        past["past_stock"] = _in_slots([stock, queues.unflatten(-1, (origins, -1))], sender)

    if rows := plan.routing.memory_rows:
        unknown = like.new_full((rows, len(plan.lanes.groups)), math.nan)
        past[f"lead_{plan.routing.name}"] = start.get(plan.routing.name, unknown)
        for name in LIMITS:
            if name in start or name in values or name in plan.always:
                count = len(plan.defaults[name] if name == "node_capacity" else plan.lanes.groups)
                shape = count, recent_steps(plan.settings.dt)
                limit = start.get(name, like.new_full(shape, math.inf))
                past[f"lead_{name}"] = torch.where(start["known"] > 0, limit, math.nan)
    return past


def _curves(start: Start, sides: Sides, dt: float, lead: int) -> tuple[Tensor, Tensor, Tensor]:
    """The counts at both ends of each link, and the entries of the first that had to be raised."""
    entered, left = (flat_before(start[name], lead) for name in ("entered", "left"))
    vehicles, flow = entered[..., 0] - left[..., 0], start["flow"][..., 0] * dt
    for sign, side in zip((1, -1), sides, strict=True):
        for piece in side:  # the diagram is the least of its pieces
            flow = flow.minimum((piece.offset + sign * vehicles) / piece.lag)
    age = torch.arange(lead - 1, -1, -1).to(entered)
    earlier = flow.clamp(min=0)[..., None] * (age - start["known"]).clamp(min=0)
    entered, left = entered - earlier, left - earlier

    # Under slower speeds than the history's, some would have left before they reached the exit.
    slow = torch.zeros_like(flow, dtype=torch.bool)
    for piece in sides[0]:
        weight = (1 - (age + 1 - piece.lag.detach()[..., None]).abs()).clamp(min=0)
        reached = (weight * entered.detach()).sum(-1) + piece.offset
        slow = slow | (reached < -residue(-left[..., 0], left.dtype))
    hasty = slow[..., None] & (entered < 0)
    return torch.where(hasty, 0, entered), left, hasty


def _translated(plan: Plan, theirs: Outline, start: Start) -> Start:
    """With a row of `waiting` for each of the plan's OD pairs, and with its destinations."""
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
    """`values` with `new` names along `axis`. Nobody may be `present` under one that is gone."""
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


def _joined(parts: list[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)


def _in_slots(parts: list[Tensor], slots: Tensor) -> Tensor:
    """The rows of `parts` in the order of `slots`. One past the last is padding."""
    return pad(_joined(parts), (0, 0, 0, 1)).index_select(-2, slots)
