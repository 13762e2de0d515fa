"""Counts where an agency takes them: at either end of links, on turns, across screenlines."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unsim_torch.measures.links import LinkMeasures
from unsim_torch.observations import Observations, _terms_of


class SiteMeasures(LinkMeasures):
    def counts_at(self, counts: Observations) -> Tensor:
        """What this run would count for each row of `counts`, at the row's site: (..., rows), veh.

        The values of `counts` are not used. Turns need a layer with `record_turns=True`.
        """
        if not isinstance(counts, Observations):
            raise TypeError(f"Expected Observations, got {type(counts).__name__}.")
        if counts.sites is None:
            return self.counts_between(counts.links, counts.start, counts.end)
        spans = torch.stack([self._when("start", counts.start), self._when("end", counts.end)], -1)
        total = self.cum_in.new_zeros(*self.cum_in.shape[:-2], len(counts))
        for kind, (rows, places) in _terms_of(counts).items():
            curves, find = self._curves_of(kind)
            row = torch.tensor(rows, device=total.device)
            place = self._positions("place", places, curves.shape[-2], find)
            total = total.index_add(
                -1, row, self._counts(curves, place[:, None], spans[row])[..., 0]
            )
        return total

    def _curves_of(self, kind: str) -> tuple[Tensor, Callable[[Any], int]]:
        """The cumulative curves for a field of `Site`, and how to find a name's row in them."""
        scenario = self._plan.scenario
        if kind == "turns":
            return self._turn_curves()
        if kind == "origins":
            return self.departed, scenario.origin_index
        if kind == "destinations":
            rows = {node: row for row, node in enumerate(self._plan.destinations)}
            return self.arrived, lambda n: rows[n] if n in rows else scenario.destination_index(n)
        return self.cum_in if kind == "entering" else self.cum_out, scenario.link_index
