"""Time-dependent shortest paths for many trips at once, without gradients.

Under FIFO nobody overtakes, so the earliest entry to a link is the best. A label-correcting search
runs from the origin, and drops labels that could not beat the best path even in free flow.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.measures._probe import Probes

_LABELS = 4_000_000  # the most labels that are held at one time
_BETTER = 1e-7  # steps by which a label must fall to count as improved
_TREE = 16  # Above this many trips per origin and departure time, they share a shortest-path tree.


class Trips(NamedTuple):
    """The trips to search for. Every field has the shape (trips,)."""

    base: Tensor  # the first slot of the trip's batch member
    start: Tensor  # its origin's row
    goal: Tensor  # its destination's position in `Goals`
    depart: Tensor


class Goals(NamedTuple):
    """The destinations, and the way to each at the highest free-flow speeds of the batch."""

    node: Tensor  # (goals,)
    least: Tensor  # (goals, rows) steps from the row's end
    onward: Tensor  # (goals, rows) the next link, or -1
    free_time: Tensor  # (links,)


def find_goals(probes: Probes, nodes: Tensor) -> Goals:
    free_time = probes.road.free_times.detach().amin(-1).reshape(-1, probes.graph.links).amin(0)
    return Goals(nodes, *probes.graph.towards(nodes, free_time), free_time)


@torch.no_grad()
def fastest_paths(probes: Probes, goals: Goals, trips: Trips) -> Tensor:
    """Each trip's origin row and links: (trips, most rows), padded with -1."""
    size = max(_LABELS // probes.graph.rows, 1)
    starts = torch.stack([(trips.base + trips.start).to(trips.depart), trips.depart], 1)
    tree = starts.unique(dim=0, return_inverse=True)[1] if len(starts) > _TREE else trips.start[:0]
    if len(tree) and len(tree) > _TREE * (int(tree.max()) + 1):
        order = tree.argsort(stable=True)
        chunks = order.split((tree // size).bincount().tolist())
        found = [
            _grow(probes, goals, Trips(*(x[k] for x in trips)), tree[k] % size) for k in chunks
        ]
        return _joined(found)[order.argsort()]
    parts = zip(*(x.split(size) for x in trips), strict=True)
    return _joined([_search(probes, goals, Trips(*part)) for part in parts])


def _grow(probes: Probes, goals: Goals, trips: Trips, tree: Tensor) -> Tensor:
    """Grow one shortest-path tree for all the trips that share an origin and a departure time."""
    graph, rows, trees = probes.graph, probes.graph.rows, int(tree.max()) + 1
    first = tree.new_zeros(trees).scatter_(0, tree, torch.arange(len(tree), device=tree.device))
    entry, best = (trips.depart.new_full((trees * rows,), torch.inf) for _ in range(2))
    parent, last = (torch.full_like(entry, -1, dtype=torch.long) for _ in range(2))
    base, row, time = trips.base[first], trips.start[first], trips.depart[first]
    own = torch.arange(trees, device=tree.device)
    while len(own):
        slot = base[own] + row
        front = probes.queues.front(slot, time)
        ends = probes.cross(slot, torch.full_like(slot, -1), front).time
        _improve(best, last, own * rows + graph.head[row], ends, row)
        owner, move = graph.moves(row)
        enters = probes.cross(slot[owner], graph.after[move], front.only(owner)).time
        label = _improve(entry, parent, own[owner] * rows + graph.after[move], enters, row[owner])
        own, row, time = label // rows, label % rows, entry[label]
    return _forwards(parent.view(-1, rows), tree, last[tree * rows + goals.node[trips.goal]])


def _search(probes: Probes, goals: Goals, trips: Trips) -> Tensor:
    graph, rows = probes.graph, probes.graph.rows
    usual = _follow(goals.onward, trips.goal, trips.start)
    best = probes.walk(trips.base, usual, trips.depart)[0][:, -1].clone()
    entry = best.new_full((len(best) * rows,), torch.inf)
    parent = torch.full_like(entry, -1, dtype=torch.long)
    last = torch.full_like(trips.start, -1)

    trip, row, time = torch.arange(len(best), device=best.device), trips.start, trips.depart
    while len(trip):
        slot = trips.base[trip] + row
        front = probes.queues.front(slot, time)
        there = graph.head[row] == goals.node[trips.goal[trip]]
        ends = probes.cross(slot[there], torch.full_like(slot[there], -1), front.only(there)).time
        _improve(best, last, trip[there], ends, row[there])

        owner, move = graph.moves(row)
        link, mover = graph.after[move], trip[owner]
        rest = goals.free_time[link] + goals.least[trips.goal[mover], link]
        hopeful = (front.time[owner] + rest < best[mover] - _BETTER) & ~there[owner]
        owner, link = owner[hopeful], link[hopeful]
        enters = probes.cross(slot[owner], link, front.only(owner)).time
        label = _improve(entry, parent, trip[owner] * rows + link, enters, row[owner])
        trip, row, time = label // rows, label % rows, entry[label]

    better = _forwards(parent.view(-1, rows), torch.arange(len(best), device=best.device), last)
    longest = max(usual.shape[1], better.shape[1])
    return torch.where(last[:, None] >= 0, _pad(better, longest), _pad(usual, longest))


def _forwards(parents: Tensor, table: Tensor, last: Tensor) -> Tensor:
    """Trace the paths that end on the rows `last` back through `parents`, in driving order."""
    backwards = _follow(parents, table, last)
    count = (backwards >= 0).sum(1, keepdim=True)
    place = count - 1 - torch.arange(backwards.shape[1], device=last.device)
    return torch.where(place >= 0, backwards.gather(1, place.clamp(min=0)), -1)


def _joined(parts: list[Tensor]) -> Tensor:
    longest = max(paths.shape[1] for paths in parts)
    return torch.cat([_pad(paths, longest) for paths in parts])


def _improve(times: Tensor, parents: Tensor, label: Tensor, time: Tensor, parent: Tensor) -> Tensor:
    """Lower `times` in place, and return the improved labels. A tie goes to the first link."""
    gains = time < times[label] - _BETTER
    label, time, parent = label[gains], time[gains], parent[gains]
    times.scatter_reduce_(0, label, time, "amin")
    wins = time == times[label]
    parents.scatter_reduce_(0, label[wins], parent[wins], "amin", include_self=False)
    return label.unique()


def _follow(pointers: Tensor, table: Tensor, row: Tensor) -> Tensor:
    rows = [row]
    while ((row := torch.where(row >= 0, pointers[table, row], -1)) >= 0).any():
        rows.append(row)
    return torch.stack(rows, 1)


def _pad(paths: Tensor, length: int) -> Tensor:
    return torch.nn.functional.pad(paths, (0, length - paths.shape[1]), value=-1)
