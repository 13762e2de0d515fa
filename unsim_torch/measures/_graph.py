"""The turn graph as tensors. Its rows are the links, then a start at each node."""

import weakref
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.turn_graph import TurnGraph, turn_graph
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
        """As `TurnGraph.towards`."""
        tables = (x.cpu().numpy() for x in (self.head, self.before, self.after, self.first))
        graph = TurnGraph(self.links, *tables)
        least, onward = graph.towards(nodes.tolist(), np.array(cost.tolist()))
        return torch.from_numpy(least).to(cost), torch.from_numpy(onward).to(self.head)


_graphs: "weakref.WeakKeyDictionary[Plan, TurnGraph]" = weakref.WeakKeyDictionary()


def graph_of(plan: Plan, device: torch.device) -> Graph:
    if plan not in _graphs:
        _graphs[plan] = turn_graph(plan.scenario, plan.scenario.nodes)
    links, *tables = _graphs[plan]
    return Graph(links, *(torch.tensor(x, dtype=torch.long, device=device) for x in tables))
