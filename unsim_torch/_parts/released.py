"""Migration of the states past time 0 that versions 0.1.0 and 0.2.0 stored.

Such a state holds the kernels' whole tables, with a row for each step after `lead` earlier rows.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.layout.clock import demand_cuts
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.schedules import LIMITS
from unsim_kernels.state.records import State, named
from unsim_torch._start.columns import summed
from unsim_torch._start.outline import Outline

Tensors = dict[str, Tensor]


def is_released(past: Tensors) -> bool:
    return "past_counts" in past


def migrated(
    past: Tensors, outline: Outline, lead: int, step: int, network: Network | None
) -> Tensors:
    """Convert a stored state. Without `network`, the result serves only `State.as_start`."""
    links, now, first = len(outline.receiver_of), lead + step, min(lead, 1)
    counts = past["past_counts"][..., : now + 1, :].mT

    def rows(table: Tensor, positions: object, offset: int = 0) -> Tensor:
        return table[
            ..., torch.as_tensor(np.array(positions), device=table.device).long() + offset, :
        ]

    entered, leaving = (
        rows(counts, outline.receiver_of),
        rows(counts, outline.sender_of, outline.receivers),
    )
    times = [*(time + lead * outline.dt for time in outline.demand_times)]
    cuts = demand_cuts(times, outline.dt, np.arange(now + 1))[0]
    volumes = past["past_demand"][..., : len(cuts) - 1, :].mT * counts.new_tensor(
        np.diff(cuts) * outline.dt
    )
    by_pair = pad(volumes.cumsum(-1), (1, 0))
    pair_origin = outline.pair_origin if network is None else network.od_origin
    origin, origins = (
        torch.as_tensor(np.array(pair_origin), device=counts.device).long(),
        len(outline.origins),
    )
    departed = leaving[..., links:, first:]
    if len(origin) == by_pair.shape[-2]:
        wanted = summed(by_pair, origin, origins)
        at_steps = wanted[..., torch.from_numpy(np.flatnonzero(cuts == cuts.round())[first:])]
    else:  # Without destinations the outline has no OD pairs, and only the last queue is needed.
        wanted = at_steps = departed[..., -1:] + past["end_queue"]
    state = State(
        entered[..., first:],
        leaving[..., :links, first:],
        at_steps,
        departed,
        rounding=torch.zeros_like(counts[..., :1].mT),
        lag=torch.zeros_like(entered[..., :1]),
        **{name: past[f"end_{name}"] * outline.dt for name in LIMITS if f"end_{name}" in past},
    )
    if network is not None:
        nodes = outline.receivers + len(network.sender)
        turns = nodes + len(network.by_node.nodes)
        turned = rows(counts, network.turn_of, turns) if counts.shape[-2] > turns else None
        state = state._replace(arrived=rows(counts, network.exit_of, nodes), turned=turned)
    if outline.destinations:
        state = _with_queues(past, outline, state, (entered, wanted, by_pair))
    return named(state) | (_of_the_start(past, outline, state, step) if lead else {})


def _with_queues(
    past: Tensors, outline: Outline, state: State, curves: tuple[Tensor, ...]
) -> State:
    (entered, wanted, by_pair), device = curves, curves[0].device
    links, count = len(outline.receiver_of), len(outline.destinations)
    receiver, sender, origin, destination = (
        torch.tensor(x, dtype=torch.long, device=device)
        for x in (
            outline.receiver_of,
            outline.sender_of,
            outline.pair_origin,
            outline.pair_destination,
        )
    )
    at_origins = summed(by_pair, origin * count + destination, len(outline.origins) * count)
    at_origins = at_origins.unflatten(-2, (-1, count)).transpose(-1, -2)
    stock = past["past_stock"][..., sender, :]
    on_links = torch.zeros_like(stock[..., :links, None, :])
    if "past_entered" in past:
        by_step = past["past_entered"].unflatten(-2, (-1, outline.receivers))
        by_step = by_step[..., : entered.shape[-1] - 1, :, :][..., receiver, :].transpose(-2, -3)
        on_links = torch.cat([by_step, past["past_last_entered"][..., receiver, None, :]], -2)
    queues, totals = (on_links, at_origins), (entered[..., -on_links.shape[-2] :], wanted)
    depth = torch.cat([torch.full_like(x[..., 0, :1], x.shape[-2] - 1) for x in queues], -2)
    cost = torch.zeros_like(entered[..., :1].mT)  # A part from time 0 recomputes the costs.
    return state._replace(
        depth=depth,
        queue=torch.cat([x.flatten(-3, -2) for x in queues], -2),
        queue_count=torch.cat([x.flatten(-2) for x in totals], -1)[..., None],
        front=torch.zeros_like(stock[..., :1]).expand(*stock.shape[:-1], 2),
        held=stock + torch.cat([x[..., -1, :] for x in queues], -2),
        memory=torch.cat([past["end_memory"], cost], -2) if "end_memory" in past else cost,
    )


def _of_the_start(past: Tensors, outline: Outline, state: State, step: int) -> Tensors:
    """What the run's result needs to know of the traffic that it started from."""
    found = {"state.entered": state.entered[..., :-step], "state.left": state.left[..., :-step]}
    return {f"first {name}": x for name, x in (found | start_inputs(past, outline.rule)).items()}


def start_inputs(stored: Tensors, rule: str) -> Tensors:
    """The entries "lead_*" of a stored state or result, renamed to "start.*"."""
    names = {f"lead_{name}": name for name in LIMITS} | {f"lead_{rule}": "memory"}
    found = {f"start.{names[name]}": x for name, x in stored.items() if name in names}
    if found:
        found["start.known"] = torch.ones_like(next(iter(found.values()))[..., :1, :1])
    return found
