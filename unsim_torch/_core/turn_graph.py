"""The movements that a scenario permits, as a graph of links, and the searches on it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from unsim_torch.scenario import Scenario


class TurnGraph(NamedTuple):
    """A graph whose vertices ("rows") are the links, then the trip starts. Its edges are moves."""

    links: int
    head: np.ndarray  # (rows,) the node where each row ends
    before: np.ndarray  # (moves,) the row that each move leaves, ascending
    after: np.ndarray  # (moves,) the link that each move enters, ascending within a row
    first: np.ndarray  # (rows + 1,) each row's first move

    def reached(self, row: int) -> np.ndarray:
        """The nodes at which a trip from the end of `row` can arrive, in order."""
        return np.unique(self.head[self.links_after(row)])

    def links_after(self, row: int) -> np.ndarray:
        """The links that a trip from the end of `row` can take."""
        size = len(self.head)
        tables = np.ones(len(self.after)), self.after.astype("i4"), self.first.astype("i4")
        rows = breadth_first_order(csr_array(tables, (size, size)), row, return_predecessors=False)
        return rows[rows < self.links]

    def towards(
        self, nodes: Sequence[int], cost: np.ndarray, exit_cost: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each row's end to each node: the least cost, and the next link or -1.

        `cost` is (links,), and both results are (nodes, rows). Dijkstra's search runs backwards
        from a sink that lies `exit_cost` beyond each node. That cost affects only the rounding of
        ties.
        """
        rows, links = len(self.head), np.arange(self.links)
        sinks = rows + np.array(nodes, dtype=int)
        tails, heads = np.r_[self.after, rows + self.head[links]], np.r_[self.before, links]
        weight = np.r_[cost[self.after], np.full(self.links, exit_cost)]
        size = int(np.r_[tails, sinks, rows].max()) + 1
        reverse = csr_array((weight, (tails.astype("i4"), heads.astype("i4"))), (size, size))
        least, onward = (
            x[:, :rows] for x in dijkstra(reverse, indices=sinks, return_predecessors=True)
        )
        return least - exit_cost, np.where((onward < 0) | (onward >= self.links), -1, onward)


def turn_graph(scenario: Scenario, starts: Sequence[str], routes: bool = False) -> TurnGraph:
    """Build the graph of permitted moves, with an extra row for each node in `starts`.

    With `routes`, the banned turns that are open to given routes count as permitted.
    """
    links = [scenario.link(name) for name in scenario.links]
    leaving = defaultdict(list)
    for number, link in enumerate(links):
        leaving[link.from_node].append(number)
    banned = {turn[1:] for turn, exempt in scenario._banned.items() if not (routes and exempt)}
    moves = [
        (row, outlink)
        for row, link in enumerate(links)
        if scenario.node(link.to_node).through
        for outlink in leaving[link.to_node]
        if (link.name, links[outlink].name) not in banned
    ]
    moves += [(row, link) for row, node in enumerate(starts, len(links)) for link in leaving[node]]
    head = [scenario.node_index(node) for node in (*(link.to_node for link in links), *starts)]
    before, after = np.array(moves, dtype=int).reshape(-1, 2).T
    first = np.searchsorted(before, np.arange(len(head) + 1))
    return TurnGraph(len(links), np.array(head, dtype=int), before, after, first)
