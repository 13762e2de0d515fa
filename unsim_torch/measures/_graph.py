"""The movements that a vehicle may make. Its rows are the links, then a start at each node."""

import weakref
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from unsim_torch._layer.plan import Plan


class Graph(NamedTuple):
    links: int
    head: Tensor  # (rows,) the node where each row ends
    before: Tensor  # (moves,) the row that each move leaves, in order
    after: Tensor  # (moves,) the link that it enters, in order within a row
    first: Tensor  # (rows + 1,) each row's first move

    @property
    def rows(self) -> int:
        return len(self.head)

    def moves(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Every move out of every `row`: its position in `row`, and its number."""
        degree = self.first[row + 1] - self.first[row]
        owner = torch.repeat_interleave(degree)
        shift = self.first[row] - (degree.cumsum(0) - degree)
        return owner, torch.arange(len(owner), device=row.device) + shift[owner]

    def permits(self, before: Tensor, after: Tensor) -> Tensor:
        return torch.isin(before * self.rows + after, self.before * self.rows + self.after)

    def towards(self, nodes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """From each row's end to each node: the least cost, and the next link or -1.

        `cost` is (links,), and both results are (nodes, rows).
        """
        head, before, after = (x.cpu().numpy() for x in (self.head, self.before, self.after))
        links = np.arange(self.links)
        # Searched backwards from a sink for each node, a cost of 1 beyond the links that end there.
        tails, heads = np.r_[after, self.rows + head[links]], np.r_[before, links]
        weight = np.r_[np.array(cost.tolist())[after], np.ones(self.links)]
        size = 2 * self.rows - self.links
        reverse = csr_array((weight, (tails.astype("i4"), heads.astype("i4"))), shape=(size, size))
        sinks = self.rows + np.array(nodes.tolist(), dtype=int)
        least, onward = (
            x[:, : self.rows] for x in dijkstra(reverse, indices=sinks, return_predecessors=True)
        )
        onward = np.where((onward < 0) | (onward >= self.links), -1, onward)
        return torch.from_numpy(least - 1).to(cost), torch.from_numpy(onward).to(self.head)


_graphs: "weakref.WeakKeyDictionary[Plan, tuple[np.ndarray, ...]]" = weakref.WeakKeyDictionary()


def graph_of(plan: Plan, device: torch.device) -> Graph:
    if plan not in _graphs:
        scenario, links = plan.scenario, len(plan.links)
        records = [scenario.link(name) for name in plan.links]
        head = [scenario.node_index(link.to_node) for link in records]
        head += range(len(scenario.nodes))
        moves = [(links + scenario.node_index(x.from_node), i) for i, x in enumerate(records)]
        moves += [
            (scenario.link_index(turn.inlink), scenario.link_index(turn.outlink))
            for turn in plan.turns
            if turn.inlink is not None and turn.outlink is not None
        ]
        before, after = np.array(sorted(moves)).T
        first = np.searchsorted(before, np.arange(len(head) + 1))
        _graphs[plan] = np.array(head), before, after, first
    tables = (torch.tensor(x, dtype=torch.long, device=device) for x in _graphs[plan])
    return Graph(len(plan.links), *tables)
