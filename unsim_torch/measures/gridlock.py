"""Finding rings of jammed links that wait for each other."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from unsim_torch.measures._graph import graph_of
from unsim_torch.measures._limits import entry_limit, exit_limit
from unsim_torch.measures._run import Run

_JAMMED = 0.99  # share of a link's storage
_STOPPED = 0.02  # share of its capacity


class Gridlock(NamedTuple):
    """Rings of jammed links.

    Attributes:
        links: The links of the rings. Links that only queue behind a ring are left out.
        time: When the first ring was jammed all round (s).
    """

    links: list[str]
    time: float


class GridlockMeasure(Run):
    def gridlock(self) -> Any:
        """The `Gridlock` that the run ends in, or `None`. For a batch, nested lists of these.

        A ring counts if each link is 99% full and at a standstill, and no closed exit or blocked
        link outside it could be the cause. A `spillback` below 1 keeps rings moving.
        """
        found = np.empty(self.cum_in.shape[:-2].numel(), object)
        for member, gridlock in enumerate(self._gridlocks()):
            found[member] = gridlock
        return found.reshape(self.cum_in.shape[:-2]).tolist()

    @torch.no_grad()
    def _gridlocks(self) -> list[Gridlock | None]:
        if (run := self._by_group()) is not self:
            return run._gridlocks()
        road, members = self._road(), self.cum_in.shape[:-2].numel()
        jammed = self.cum_in - self.cum_out >= _JAMMED * road.storage[..., None]
        trickle = _STOPPED * road.capacity
        stuck = jammed[..., -1] & (self.cum_out[..., -1] - self.cum_out[..., -2] < trickle)
        if not stuck.any():
            return [None] * members

        graph = graph_of(self._plan, self.cum_in.device)
        turns = graph.before < graph.links
        before, after = graph.before[turns], graph.after[turns]
        since = self._steps + 1 - jammed.flip(-1).long().cumprod(-1).sum(-1)
        lasted = (self._steps + 1 - since).clamp(1, self._steps)

        def shut(limit: torch.Tensor, link: torch.Tensor, steps: torch.Tensor) -> torch.Tensor:
            total = limit.flip(-1).cumsum(-1)[..., link, :].gather(-1, steps[..., None] - 1)
            return total[..., 0] < trickle[..., link] * steps

        capacity = torch.nn.functional.pad(road.capacity, (0, graph.rows - graph.links))
        stuck &= ~shut(exit_limit(self, graph, capacity), self._links(None), lasted)
        blocks = shut(entry_limit(self, road), after, lasted[..., before])
        tables = (np.array(x.reshape(members, -1).tolist()) for x in (stuck, blocks, since))
        moves = np.array([before.tolist(), after.tolist()], dtype=np.int32)
        return [self._rings(moves, *member) for member in zip(*tables, strict=True)]

    def _rings(
        self, moves: np.ndarray, stuck: np.ndarray, blocks: np.ndarray, since: np.ndarray
    ) -> Gridlock | None:
        before, after = moves
        # A link that is blocked by an outlink which is not stuck is in an ordinary queue.
        while (excused := before[blocks.astype(bool) & stuck[before] & ~stuck[after]]).size:
            stuck[excused] = False
        before, after = moves[:, stuck[before] & stuck[after]]
        waits = csr_array((np.ones(len(before)), (before, after)), shape=(len(stuck),) * 2)
        _, ring = connected_components(waits, connection="strong")
        locked = np.unique(before[ring[before] == ring[after]])
        if not len(locked):
            return None
        time = next(
            moment
            for moment in np.unique(since[locked])
            if _has_ring(waits, np.flatnonzero(stuck & (since <= moment)))
        )
        names = dict.fromkeys(self._plan.lanes.groups[row].link for row in locked)
        return Gridlock(list(names), float(time * self.dt))


def _has_ring(waits: csr_array, links: np.ndarray) -> bool:
    among = waits[links][:, links]
    return bool(among.diagonal().any()) or (
        connected_components(among, connection="strong")[0] < len(links)
    )
