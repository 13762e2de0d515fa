"""Measures of lane groups and signals."""

import numpy as np
import torch
from torch import Tensor

from unsim_kernels.capacities import replay_capacities
from unsim_kernels.state.records import is_named
from unsim_torch import _bridge
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.plan import Plan
from unsim_torch.measures._curves import known, value_at
from unsim_torch.measures._edie import on_links
from unsim_torch.measures._run import Numbers, Run
from unsim_torch.measures.links import LinkMeasures, Turns


class JunctionMeasures(LinkMeasures):
    """Rows by lane group follow `layer.lane_groups`. `interval` is as in `interval_edges`."""

    def lane_group_counts(self, interval: Numbers | None = None) -> Tensor:
        """Vehicles that leave each lane group: (..., lane groups, intervals)."""
        run = self._by_group()
        row = run._links(None)[:, None]
        return self._narrow(value_at(run.cum_out, row, self._edges(interval)).diff())

    def lane_group_delay(self, interval: Numbers | None = None) -> Tensor:
        """Time beyond that of free flow and of crossing: (..., lane groups, intervals), veh s."""
        return self._narrow(group_delay(self, interval))

    def lane_group_capacity(self, interval: Numbers | None = None) -> Tensor:
        """The mean discharge rate of a standing queue: (..., lane groups, intervals), veh/s.

        The rate holds under the run's signals, opposing flows, outflow limits and mix of turns,
        with room on every outlink. It needs a layer with `record_turns=True`.
        """
        return self._capacities(interval)["group"]

    def turn_capacity(self, interval: Numbers | None = None) -> Tensor:
        """The capacity of each turn if alone in its lane group: (..., turns, intervals), veh/s.

        The rows are `layer.turns`, and the conditions are as for `lane_group_capacity`. A turn out
        of an origin has the capacity `inf`.
        """
        plan, found = self._plan, self._capacities(interval)
        groups = len(plan.lanes.groups)
        row = np.array([plan.lanes.owner.get(turn[1:], groups) for turn in plan.turns])
        rows = [found["group"], torch.full_like(found["group"][..., :1, :], torch.inf)]
        if moves := plan.network.junctions.movements:
            (own,) = np.nonzero(row[moves.turn] == moves.group)
            row[moves.turn[own]] = groups + 1 + own
            rows.append(found["movement"])
        return torch.cat(rows, -2)[..., row.tolist(), :]

    def green_share(self, turns: Turns | None = None) -> Tensor:
        """The share of each step in which a turn may go: (..., turns, steps). 1 without a signal.

        `turns` is as for `turning_counts`. Start-up loss counts as red, and used yellow as green.
        """
        count = len(self._plan.turns)
        row = self._positions(
            "turn", range(count) if turns is None else turns, count, self._turn_finder()
        )
        head = torch.from_numpy(turn_heads(self._plan)).to(row.device)
        return green_by_head(self)[..., head[row], :]

    def _capacities(self, interval: Numbers | None) -> dict[str, Tensor]:
        run, edges = self._by_group(), self._edges(interval)
        grid = torch.arange(self._steps + 1).to(edges)
        weights = grid.clamp(edges[:-1, None], edges[1:, None]).diff() / edges.diff()[:, None]
        values = {name: x for name, x in run._inputs.items() if not is_named(name)}
        values |= {"cum_turn": self._turn_curves()[0], "weights": self._narrow(weights)}
        plan = self._replay_plan(self._plan, self._steps)
        return _bridge.replay(
            replay_capacities, plan, *_inputs.aligned(values), self._apex, self._first
        )


def group_delay(run: Run, interval: Numbers | None) -> Tensor:
    run = run._by_group()
    use = on_links(run._road(), run._links(None)[:, None], run._edges(interval))
    delay = (use.time - use.distance) * run.dt
    return known(delay.clamp(min=0), delay)


def green_by_head(run: Run) -> Tensor:
    """Each signal head's green share: (..., heads + 1, steps). The last row is always green."""
    always = torch.ones_like(run.cum_in[..., :1, 1:])
    return always if run._green is None else torch.cat([run._green[..., :-1], always], -2)


def turn_heads(plan: Plan, between_groups: bool = False) -> np.ndarray:
    """The row of `green_by_head` for each turn of the scenario, or each between lane groups."""
    _, signals, moves = plan.network.junctions
    heads = 0 if signals is None else len(signals.sneaking)
    found = np.full(len(plan.lanes.turns if between_groups else plan.turns), heads)
    if moves and between_groups:
        found = np.append(moves.head, heads)[moves.of_turn]
    elif moves:
        found[moves.turn] = moves.head
    return found.clip(max=heads).astype(int)
