"""A network from one day's counts to that day's demand."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unsim_torch.layer import TrafficLayer
from unsim_torch.nn._bounds import Bounds
from unsim_torch.nn.demand_factors import Factors
from unsim_torch.observations import Observations

# The day-to-day spread of each factor's logarithm. Single entries have no factor of their own.
DAILY_SPREADS = {
    "total": 0.2,
    "period": 0.2,
    "origin": 0.2,
    "destination": 0.2,
    "origin_period": 0.05,
    "destination_period": 0.05,
}


class CountEncoder(nn.Module):
    """Reads how a day's counts differ from the usual ones, and scales the usual demand by factors.

    It starts by returning the usual demand for every day. Counts may have gaps.

    Args:
        layer: The simulator that the demand is for.
        history: Counts of past days. They fix the rows that it reads, and their usual values.
        usual: (OD pairs, periods), veh/s. By default the scenario's demand.
        hidden: Width of the network that corrects its linear part.
        spreads: As for `FactorDemand`, but from day to day. Defaults: 0.2 for total, period,
            origin and destination, and 0.05 for origin_period and destination_period.
        bounds: As for `FactorDemand`.
    """

    _usual: Tensor
    _scale: Tensor

    def __init__(
        self,
        layer: TrafficLayer,
        history: Observations,
        usual: Any = None,
        *,
        hidden: int = 32,
        spreads: Mapping[str, float] | None = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(history, Observations) or history.kind != "count" or not len(history):
            raise ValueError("history must be Observations of counts, as read_counts returns.")
        if hidden < 1:
            raise ValueError(f"hidden must be at least 1, got {hidden}.")
        self._factors = Factors(layer, usual, DAILY_SPREADS | dict(spreads or {}))
        if bounds is not None:
            self._bounds = Bounds(layer, bounds, self._factors.base > 0)
        self._rows = _rows(history)
        values = torch.from_numpy(history.values).to(self._factors.base)
        self.register_buffer("_usual", values.nanmean(0))
        # All rows share one scale, so that the noise of a quiet link is not amplified.
        spread = self._change(values).square().nanmean().sqrt()
        self.register_buffer("_scale", torch.where(spread > 0, spread, 1))
        rows, size = len(history), self._factors.size
        self.linear = nn.Linear(rows, size)
        self.hidden = nn.Linear(rows, hidden)
        self.correction = nn.Linear(hidden, size, bias=False)
        for start in (self.linear.weight, self.linear.bias, self.correction.weight):
            nn.init.zeros_(start)
        nn.init.normal_(self.hidden.weight)
        self.to(values)

    def forward(self, counts: Observations | Tensor) -> Tensor:
        """Demand (..., OD pairs, periods), veh/s, from counts (..., rows) with NaN gaps.

        `Observations` give one entry for each day, and may list their rows in any order.
        """
        return self.decode(self.encode(counts))

    def encode(self, counts: Observations | Tensor) -> Tensor:
        """Each factor's logarithm over its spread: (..., factors). Penalise their squares."""
        if isinstance(counts, Observations):
            counts = self._aligned(counts)
        counts = torch.as_tensor(counts).to(self._usual)
        if counts.shape[-1:] != self._usual.shape:
            raise ValueError(
                f"counts must have shape (..., {len(self._usual)}), with the rows of the history; "
                f"got {tuple(counts.shape)}."
            )
        if ((counts < 0) | counts.isinf()).any():
            raise ValueError("counts must be finite and not negative. Use NaN for a gap.")
        seen = ~(counts.isnan() | self._usual.isnan())
        change = self._change(torch.where(seen, counts, 0)).where(seen, 0)
        # The observed rows are scaled up to make up for the gaps, as in dropout.
        present = seen.sum(-1, keepdim=True) / (~self._usual.isnan()).sum().clamp(min=1)
        # Inputs of norm 1 let one learning rate serve any number of rows.
        change = change / (self._scale * len(self._usual) ** 0.5 * present.clamp(min=0.25))
        bend = self.hidden(change).tanh() / self.hidden.out_features**0.5
        return self.linear(change) + self.correction(bend)

    def decode(self, scores: Tensor) -> Tensor:
        """The demand for what `encode` returned."""
        free = self._factors.free(scores)
        return self._factors.with_scheduled(
            self._bounds(free) if hasattr(self, "_bounds") else free
        )

    def _change(self, counts: Tensor) -> Tensor:
        usual = self._usual.nan_to_num()
        shift = 0.5 * usual.mean() + 1
        return ((counts + shift) / (usual + shift)).log()

    def _aligned(self, counts: Observations) -> Tensor:
        if counts.kind != "count":
            raise ValueError(f"These observations are {counts.kind}s. Pass counts.")
        position = {row: column for column, row in enumerate(self._rows)}
        values = torch.full((len(counts.days), len(position)), torch.nan, dtype=torch.float64)
        for link, start, end, _ in (row for row in _rows(counts) if row not in position):
            raise ValueError(
                f"The encoder was not built for a count on link {link!r} over {start:g}-{end:g} s. "
                "Keep the links and intervals of its history, with counts.select(links=...)."
            )
        values[:, [position[row] for row in _rows(counts)]] = torch.from_numpy(counts.values)
        return values


def _rows(counts: Observations) -> list[tuple[str, float, float, int]]:
    """A key for each row. Its last part tells apart several detectors on one link."""
    repeats: dict[tuple[str, float, float], int] = {}
    rows = []
    for row in zip(counts.links, counts.start.tolist(), counts.end.tolist(), strict=True):
        repeats[row] = repeats.get(row, -1) + 1
        rows.append((*row, repeats[row]))
    return rows
