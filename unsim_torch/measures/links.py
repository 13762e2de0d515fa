"""Measures of whole links, by interval or by row of observations."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from unsim_torch._core.errors import unknown
from unsim_torch.measures._curves import divide, value_at
from unsim_torch.measures._edie import on_links
from unsim_torch.measures._run import Names, Numbers, Run

Turns = Sequence[int | tuple[str | int | None, str | int | None]]


class LinkMeasures(Run):
    """`interval` is as in `interval_edges`. `links` holds names (str) or indices (int).

    `links=None` is every link, and a single link has no links axis.
    """

    def link_counts(self, interval: Numbers | None = None, links: Names | None = None) -> Tensor:
        """Vehicles that enter each link: (..., links, intervals)."""
        return self._counts(self.cum_in, self._links(links)[..., None], self._edges(interval))

    def link_flow(self, interval: Numbers | None = None, links: Names | None = None) -> Tensor:
        """Flow averaged along each link, so density times speed: (..., links, intervals), veh/s."""
        road, link, edges = self._road(), self._links(links)[..., None], self._edges(interval)
        use = on_links(road, link, edges)
        return self._narrow(use.distance / use.free_time / (edges.diff() * self.dt))

    def link_density(self, interval: Numbers | None = None, links: Names | None = None) -> Tensor:
        """Mean density: (..., links, intervals), veh/m. A short link counts as one step long."""
        road, link, edges = self._road(), self._links(links)[..., None], self._edges(interval)
        use = on_links(road, link, edges)
        length = use.free_time * self.dt * use.free_speed
        return self._narrow(use.time / (edges.diff() * length))

    def link_speed(self, interval: Numbers | None = None, links: Names | None = None) -> Tensor:
        """Distance covered over time spent: (..., links, intervals), m/s. Free-flow if empty."""
        return self._speeds(self._links(links)[..., None], self._edges(interval))

    def link_travel_time(
        self, interval: Numbers | None = None, links: Names | None = None
    ) -> Tensor:
        """Time to cross each link at its `link_speed`: (..., links, intervals), s.

        Over a run that ends empty, this is the mean time of the link's vehicles. At a standstill
        it is the scenario's duration, not infinite.
        """
        use = on_links(self._road(), self._links(links)[..., None], self._edges(interval))
        speed, free = use.relative_speed, use.free_time
        longest = free.clamp(min=self._plan.settings.steps)
        return self._narrow(divide(free, speed, speed * longest > free, longest) * self.dt)

    def counts_between(self, links: Names, start: Numbers, end: Numbers) -> Tensor:
        """Vehicles that enter `links[i]` from `start[i]` to `end[i]` (s): (..., rows)."""
        return self._counts(self.cum_in, *self._spans(links, start, end))[..., 0]

    def speeds_between(self, links: Names, start: Numbers, end: Numbers) -> Tensor:
        """Space-mean speed on `links[i]` from `start[i]` to `end[i]` (s): (..., rows), m/s."""
        return self._speeds(*self._spans(links, start, end))[..., 0]

    def turning_counts(self, interval: Numbers | None = None, turns: Turns | None = None) -> Tensor:
        """Vehicles that make each turn: (..., turns, intervals).

        `turns` lists (inlink, outlink) pairs or indices into `layer.turns`, which is the default.
        An inlink of `None` stands for trips that start, an outlink of `None` for trips that end.
        """
        curves, find = self._turn_curves()
        count = len(self._plan.turns)
        row = self._positions("turn", range(count) if turns is None else turns, count, find)
        return self._counts(curves, row[..., None], self._edges(interval))

    def _turn_curves(self) -> tuple[Tensor, Callable[[Any], int]]:
        if self._cum_turn is None:
            raise ValueError(
                "This run kept no turning counts. Build the layer with "
                "TrafficLayer(..., record_turns=True)."
            )
        return self._cum_turn, self._turn_finder()

    def _turn_finder(self) -> Callable[[Any], int]:
        rows = {(turn.inlink, turn.outlink): row for row, turn in enumerate(self._plan.turns)}

        def find(pair: tuple[str | int | None, ...]) -> int:
            if not isinstance(pair, tuple) or len(pair) not in (2, 3):
                raise ValueError(f"turns must list (inlink, outlink) pairs, got {pair!r} in it.")
            inlink, outlink = (
                name if name is None or isinstance(name, str) else self._link_name(name)
                for name in pair[-2:]
            )
            if (inlink, outlink) not in rows:
                raise unknown("turn", (inlink, outlink), rows, "layer.turns lists them all.")
            return rows[inlink, outlink]

        return find

    def _link_name(self, index: int) -> str:
        return self._plan.links[int(self._links(index))]

    def _counts(self, curves: Tensor, row: Tensor, edges: Tensor) -> Tensor:
        return self._narrow(value_at(curves, row, edges).diff())

    def _speeds(self, link: Tensor, edges: Tensor) -> Tensor:
        use = on_links(self._road(), link, edges)
        return self._narrow(use.relative_speed * use.free_speed)
