"""The costs and the shares of each route update, from the kernels that made them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.equilibrium.tasks import measure_gap, replay_costs
from unsim_kernels.layout.clock import blocks
from unsim_kernels.routes import group_rows, replay_routes, share_rows, table_rows
from unsim_torch import _bridge
from unsim_torch._core.errors import some
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer import memory
from unsim_torch._layer.plan import Plan
from unsim_torch.measures._curves import divide
from unsim_torch.measures._run import Names, Run

_COPIES = 3  # the copies of a table of shares that exist while the kernels return it
_UNCHOSEN = 1e-12  # This weight splits a link that nobody chooses evenly among its lane groups.


class RouteMeasures(Run):
    """Measures of route choice, computed on request. The first call for a network compiles."""

    @property
    def route_times(self) -> Tensor:
        """When routes were updated: (updates,), s."""
        return self.times[route_steps(self)]

    def gap(self) -> Tensor:
        """The relative gap, which says how far the run is from equilibrium: (...). No gradient.

        The gap is `(taken - best) / best`, for the trips' total cost by the routes taken and by the
        best routes in hindsight. Costs include tolls and the wait at the origin.
        """
        sums = self._gap
        if self._first:
            raise ValueError("A gap needs the trips from time 0. Simulate them in one call.")
        if sums is None:
            run = self._by_group()
            # A run that stopped early is replayed only to its end, as later traffic is unknown.
            plan = run._replay_plan(run._plan.with_choices, run._steps)
            with torch.no_grad():
                sums = _replay(run, {}, measure_gap, plan)["gap"]
        excess, least = sums.detach()[..., 0, :].unbind(-1)
        return divide(excess.clamp(min=0), least, least > 0)

    def link_costs(self, links: Names | None = None) -> Tensor:
        """The rule's cost of each link at `route_times`: (..., links, updates), s.

        It includes tolls and the wait at red. Over a link's lane groups it is the mean by lanes.
        Under `Equilibrium` it is the cost that each interval's last driver experienced.
        """
        task = replay_routes if self._shares is None else replay_costs
        lanes, cost = self._plan.lanes, _replay(self._by_group(), {}, task)["cost"]
        cost = lanes.by_link(cost * torch.from_numpy(lanes.share).to(cost)[:, None])
        return cost[..., self._links(links), : len(route_steps(self))]

    def route_shares(self, destinations: Names | None = None) -> Tensor:
        """Each turn's share of its inlink's vehicles: (..., turns, destinations, updates).

        The rows are `layer.turns`. `destinations` are any nodes, where an int is a position in
        `scenario.nodes`; by default they are `scenario.destinations`. A single one has no axis.
        An inlink's shares sum to 1, or to 0 if no path leads from it to the destination.
        """
        plan, device = self._plan, self.cum_in.device
        scenario, names = plan.scenario, plan.destinations if destinations is None else destinations
        nodes = self._positions("node", names, len(scenario.nodes), scenario.node_index)
        goals, column = nodes.unique(return_inverse=True)
        if self._shares is not None:
            require_zones(self, goals[:0], goals)
        groups, split = plan.lanes.scenario, plan.lanes.split
        inlink, outlink = np.array(
            [[-1 if x is None else groups.link_index(x) for x in t[1:]] for t in plan.lanes.turns]
        ).T
        rows = share_rows(plan.network, inlink, outlink)
        if split is None:
            shares = _shares(self, rows, goals)
        else:  # A vehicle chooses a lane group, and then one of that group's turns.
            chosen = group_rows(plan.network)[inlink]
            both = _shares(self._by_group(), np.r_[rows, chosen], goals)
            shares, taken = both.chunk(2, -3)
            starts = torch.as_tensor(inlink < 0, device=device)[:, None, None]
            blank = shares.new_zeros(*shares.shape[:-3], len(plan.turns), *shares.shape[-2:])
            turn = torch.as_tensor(split.turn, device=device).long()
            shares = blank.index_add(-3, turn, torch.where(starts, shares, shares * taken))
        shares = shares.transpose(-1, -2)
        at = torch.tensor([scenario.node_index(turn.node) for turn in plan.turns], device=device)
        ends = torch.tensor([x.outlink is None for x in plan.turns], device=device)[:, None, None]
        return torch.where(ends, (at[:, None] == goals)[..., None], shares)[..., column, :]


def route_steps(run: Run) -> Tensor:
    """The steps at which routes were updated. The first is 0, even if its update came earlier."""
    steps = np.unique((blocks(run._plan.settings)[1] - run._first).clip(0))
    return torch.tensor(steps[steps < run._steps].tolist(), device=run.cum_in.device)


def turn_shares(run: Run, inlink: np.ndarray, outlink: np.ndarray, goals: Tensor) -> Tensor:
    """Shares towards distinct nodes `goals`: (..., turns, updates, goals). Inlink -1 is a start."""
    return _shares(run, share_rows(run._plan.network, inlink, outlink), goals)


def _shares(run: Run, rows: np.ndarray, goals: Tensor) -> Tensor:
    """As `turn_shares`, for any `rows` of the kernels' table of shares."""
    plan, count = run._plan, len(goals)
    if run._shares is not None:
        return _solved_shares(run, run._shares, rows, goals)
    updates = len(np.unique(blocks(plan.settings)[1]))
    size = run.cum_in.shape[:-2].numel() * len(rows) * updates * count
    memory.require_bytes(
        _COPIES * size * run.cum_in.element_size(),
        f"Route shares towards {count:,} destinations",
        "Ask for fewer destinations at a time.",
    )
    # The goals are padded with -1, so that most numbers of goals share a compiled program.
    filled = min(max(1 << (count - 1).bit_length(), 4), -(-max(count, 1) // 16) * 16)
    goals = pad(goals, (0, filled - count), value=-1)
    extra = {"goals": goals.to(run.cum_in)[None]}
    if "route_bias" in run._inputs:
        columns = {plan.scenario.node_index(name): k for k, name in enumerate(plan.destinations)}
        bias = pad(run._inputs["route_bias"], (0, 1))
        extra["route_bias"] = bias[..., [columns.get(node, -1) for node in goals.tolist()]]
    row = torch.as_tensor(rows, device=goals.device).long()
    shares = _replay(run, extra)["shares"]
    return shares[..., : len(route_steps(run)), row, :count].transpose(-2, -3)


def require_zones(run: Run, origins: Tensor, destinations: Tensor) -> None:
    """Refuse nodes, by position, between which an equilibrium has no routes."""
    scenario = run._plan.scenario
    for kind, nodes, known in (
        ("origin", origins, scenario.origins),
        ("destination", destinations, scenario.destinations),
    ):
        if others := sorted({scenario.nodes[k] for k in nodes.unique().tolist()} - set(known)):
            raise ValueError(
                f"Equilibrium has no routes for the {kind} {some(others)}, since no OD pair has "
                "it. Declare a pair with flow=0, or use od_travel_time."
            )


def _solved_shares(run: Run, table: Tensor, rows: np.ndarray, goals: Tensor) -> Tensor:
    """`_shares` from the table of an equilibrium."""
    plan, network, choices = run._plan, run._plan.network, run._plan.network.choices
    assert choices is not None

    def index(values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.long, device=table.device)

    columns = {plan.scenario.node_index(name): k for k, name in enumerate(plan.destinations)}
    column = index([columns[node] for node in goals.tolist()])
    table = pad(table[..., column], (0, 0, 0, 1))
    parts = [table[..., index(table_rows(network)), :]]
    if split := network.junctions.split:  # Add each lane group's share of its link's vehicles.
        place = network.graph.head[:-1]
        goes_on = table[..., index(choices.place_rows[place]), :].detach().sum(-2) > 0
        leads_there = goes_on | (index(choices.place_destination[place])[:, None] == column)
        chosen = pad(_UNCHOSEN * leads_there.to(table), (0, 0, 0, 1))
        chosen = chosen.index_add(-2, index(choices.link), table)[..., index(split.members), :]
        whole = chosen.sum(-2, keepdim=True)
        parts.append(divide(chosen, whole, whole > 0).flatten(-3, -2))
    return torch.cat(parts, -2)[..., index(rows), :].transpose(-2, -3)


def _replay(
    run: Run, extra: dict[str, Tensor], task: Any = replay_routes, plan: Plan | None = None
) -> dict[str, Tensor]:
    """Run the kernel `task` on the run's curves. `plan` replaces the default steps and tables."""
    if not run._plan.routing.has_destinations:
        raise ValueError(
            f"{run._plan.routing} has no route choice, and so no costs, shares or gap."
        )
    if plan is None:  # A run that stopped early is padded, so that all lengths share a program.
        is_own = run._first or run._is_step
        plan = run._replay_plan(run._plan, run._steps if is_own else run._plan.settings.steps)
    curves = {"cum_in": run.cum_in, "cum_out": run.cum_out, "departed": run.departed}
    curves["cum_demand"] = run.departed + run.origin_queue
    curves = {name: pad(x, (0, plan.settings.steps - run._steps)) for name, x in curves.items()}
    values = run._inputs | {"demand": run._inputs["demand"].detach()} | curves | extra
    return _bridge.replay(task, plan, *_inputs.aligned(values), run._apex, run._first)
