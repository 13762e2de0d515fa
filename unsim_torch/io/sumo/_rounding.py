"""Whole vehicles on each route in each period, such that the links keep their totals."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

_SWEEPS = 4
_MOST_VISITS = 400_000  # A larger demand gets fewer sweeps over its cells, but at least one.


def whole_vehicles(
    volumes: np.ndarray, routes: Sequence[Sequence[str]], pairs: Sequence[Hashable]
) -> np.ndarray:
    """Round `volumes`, which are (routes, periods), each up or down.

    The total is kept, and each pair's total to within one vehicle. Within those bounds, coordinate
    descent over the pairs chooses the cells to round up. It minimises the squared error of the link
    volumes, in each period and over all periods together.
    """
    nearest = np.round(volumes)
    exact = np.isclose(volumes, nearest, rtol=1e-6, atol=1e-9)  # whole but for float32's rounding
    counts = np.where(exact, nearest, np.floor(volumes))
    fractions = np.where(exact, 0.0, volumes - counts)
    rows: dict[Hashable, list[int]] = defaultdict(list)
    for row in np.flatnonzero(fractions.any(1)).tolist():
        rows[pairs[row]].append(row)
    index: dict[str | None, int] = {}
    blocks = [_Pair(own, fractions[own], [routes[k] for k in own], index) for own in rows.values()]
    errors = np.zeros((len(index), volumes.shape[1]))
    # Long routes are rounded first, since short ones can then offset their errors.
    blocks.sort(key=lambda block: -len(block.links))
    for _ in range(np.clip(_MOST_VISITS // (1 + np.count_nonzero(fractions)), 1, _SWEEPS)):
        for block in blocks:
            block.choose(errors)
    missing = int(fractions.sum() + 0.5) - sum(int(block.chosen.sum()) for block in blocks)
    free = [block for block in blocks if block.has_choice and block.rounds_up == (missing < 0)]
    for block in sorted(free, key=lambda block: abs(block.margin))[: abs(missing)]:
        block.choose(errors, missing > 0)
    for block in blocks:
        counts[block.rows] += block.chosen
    return counts.astype(np.int64)


class _Pair:
    """The cells of an OD pair, of which `chosen` are rounded up.

    Attributes:
        margin: The change in squared error if the pair's total is rounded up and not down.
    """

    def __init__(
        self,
        rows: list[int],
        fractions: np.ndarray,
        routes: list[Sequence[str]],
        index: dict[str | None, int],
    ) -> None:
        self.rows, self._fractions, self.chosen = rows, fractions, fractions
        # Every route also passes `None`, which stands for the total of the period.
        own = {link: None for route in routes for link in (None, *route)}
        column = {link: number for number, link in enumerate(own)}
        self.links = np.array([index.setdefault(link, len(index)) for link in own])
        self._uses = np.zeros((len(rows), len(own)), dtype=np.float32)
        for row, route in enumerate(routes):
            np.add.at(self._uses[row], [column[link] for link in (None, *route)], 1)
        self._due = np.cumsum(fractions.sum(0))
        self._least = int(fractions.sum() + 1e-6)
        self.has_choice = fractions.sum() - self._least > 1e-6
        self.rounds_up, self.margin = False, 0.0

    def choose(self, errors: np.ndarray, round_up: bool | None = None) -> None:
        """Choose the cells to round up, given `errors` by link and period, and update `errors`."""
        uses = self._uses
        error = errors[self.links] - uses.T @ self.chosen
        by_period, overall = uses @ error, uses @ error.sum(1)
        size = (uses**2).sum(1)
        self.chosen = np.zeros_like(self._fractions)
        by_period[self._fractions == 0] = np.inf
        for count in range(self._least + self.has_choice):
            # The small last term settles ties in favour of the larger fraction.
            cost = by_period + (overall + size)[:, None] - 1e-3 * self._fractions
            # If possible, vehicle k departs while the pair's cumulative demand is in (k, k + 1).
            first, last = np.searchsorted(self._due, [count + 1e-9, count + 1 - 1e-9]).tolist()
            if not np.isfinite(cost[:, first : last + 1]).any():
                first, last = 0, len(self._due)
            window = cost[:, first : last + 1]
            row, period = divmod(int(window.argmin()), window.shape[1])
            period += first
            if count == self._least:
                self.margin = cost[row, period]
                self.rounds_up = bool(self.margin < 0) if round_up is None else round_up
                if not self.rounds_up:
                    break
            shared = uses @ uses[row]
            by_period[:, period] += shared
            overall += shared
            by_period[row, period], self.chosen[row, period] = np.inf, 1
        errors[self.links] = error + uses.T @ self.chosen
