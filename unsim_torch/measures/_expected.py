"""The mean arrival time of a vehicle that turns by the route shares that it finds at each node.

A state is a slot and the step at which the vehicle enters it. A state's mean is a weighted sum of
later states' means, because a link takes at least a step, so one pass back in time solves all.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unsim_torch.measures._curves import split
from unsim_torch.measures._probe import Probes
from unsim_torch.measures._run import Run
from unsim_torch.measures._search import Goals, Trips
from unsim_torch.measures.routes import route_steps, turn_shares

_ENTRIES = 4_000_000  # moves x steps x goals held at one time


class _Moves(NamedTuple):
    """Every move out of some states."""

    state: Tensor
    share: Tensor  # its row in the flattened route shares
    lands: Tensor  # (2, moves) the states on either side of the time at which it is made
    weight: Tensor  # (2, moves)
    overtime: Tensor  # how long after the end of the run it is made


def expected_arrival(run: Run, probes: Probes, goals: Goals, trips: Trips) -> tuple[Tensor, Tensor]:
    """Each trip's mean arrival time, and the chance that it is still under way at the end."""
    graph, steps, device = probes.graph, probes.steps, trips.start.device
    row = torch.arange(graph.links, device=device).repeat(probes.members)
    slot = row + graph.rows * (torch.arange(len(row), device=device) // graph.links)
    slots = slot.repeat(steps)
    time = torch.arange(steps, device=device).repeat_interleave(len(slot)).to(trips.depart)
    grid, front = _moves(run, probes, slots, time)
    ends = probes.cross(slots, torch.full_like(slots, -1), front).time[:, None]
    first, _ = _moves(run, probes, trips.base + trips.start, trips.depart)
    inlink = torch.where(graph.before < graph.links, graph.before, -1).cpu().numpy()
    outlink = graph.after.cpu().numpy()

    def towards(low: int, high: int) -> Tensor:
        shares = turn_shares(run, inlink, outlink, goals.node[low:high])
        shares = shares.movedim(-3, 0).flatten(0, -2).to(time)
        there = (graph.head[row, None] == goals.node[low:high]).repeat(steps, 1)
        share = shares[grid.share]
        weight = grid.weight[..., None] * share
        rest = (goals.free_time + goals.least[low:high, : graph.links]).nan_to_num(posinf=0).T[row]
        own = (ends * there).index_add(0, grid.state, share * grid.overtime[:, None])
        own = torch.cat([own, steps + rest])
        with torch.no_grad():
            late = torch.cat([there & (ends > steps + 1e-6), torch.ones_like(rest)])
            mean, late = (_solve(x, grid, weight, steps) for x in (own, late))
        mean = _Solved.apply(
            own.index_add(0, grid.state, (weight * mean[grid.lands]).sum(0)),
            grid,
            weight.detach(),
            steps,
        )

        goal = trips.goal[first.state]
        column = (goal - low).clamp(0, shares.shape[1] - 1)
        chance = shares[first.share, column] * ((goal >= low) & (goal < high))
        mean, late = ((first.weight * x[first.lands, column]).sum(0) for x in (mean, late))
        blank = trips.depart.new_zeros(2, len(trips.depart))
        return blank.index_add(1, first.state, chance * torch.stack([mean + first.overtime, late]))

    size = max(_ENTRIES // (len(grid.state) + len(slots)), 1)
    if size >= len(goals.node):
        found = towards(0, size)
    else:
        lows = range(0, len(goals.node), size)
        parts = [checkpoint(towards, low, low + size, use_reentrant=False) for low in lows]
        found = torch.stack(parts).sum(0)
    return found[0], found[1].detach()


def _moves(run: Run, probes: Probes, slot: Tensor, time: Tensor) -> tuple[_Moves, Any]:
    graph, updates = probes.graph, route_steps(run)
    front = probes.queues.front(slot, time)
    state, move = graph.moves(slot % graph.rows)
    link, member = graph.after[move], slot[state] // graph.rows
    update = torch.searchsorted(updates, front.step, right=True)[state] - 1
    enters = probes.cross(slot[state], link, front.only(state)).time
    within = torch.where(enters < probes.steps, enters, probes.steps)
    step, part = split(within, probes.steps)
    lands = (torch.stack([step, step + 1]) * probes.members + member) * graph.links + link
    share = (move * probes.members + member) * len(updates) + update
    return _Moves(state, share, lands, torch.stack([1 - part, part]), enters - within), front


def _by_step(moves: _Moves, weight: Tensor, steps: int) -> list[tuple[Tensor, ...]]:
    tables = moves.state[None], moves.lands, weight
    shaped = (x.unflatten(1, (steps, len(moves.state) // steps)).unbind(1) for x in tables)
    return list(zip(*shaped, strict=True))


def _solve(own: Tensor, moves: _Moves, weight: Tensor, steps: int) -> Tensor:
    mean = own.clone()
    for state, lands, share in reversed(_by_step(moves, weight, steps)):
        mean.index_add_(0, state[0], (share * mean[lands]).sum(0))
    return mean


class _Solved(torch.autograd.Function):
    """The solution, given as one more update of itself. Its gradient runs forward in time."""

    @staticmethod
    def forward(mean: Tensor, moves: _Moves, weight: Tensor, steps: int) -> Tensor:
        return mean.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.moves, weight, ctx.steps = inputs
        ctx.save_for_backward(weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grad = grad.clone()
        for state, lands, share in _by_step(ctx.moves, ctx.saved_tensors[0], ctx.steps):
            grad.index_add_(0, lands.flatten(), (share * grad[state]).flatten(0, 1))
        return grad, None, None, None
