"""Warnings about observations that no demand can explain, and about a fit that went badly."""

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.errors import some, warn
from unsim_torch._core.turn_graph import turn_graph
from unsim_torch.fit._demand_objective import Objective
from unsim_torch.fit.demand_problem import DemandProblem, _site_capacity
from unsim_torch.fit.solve.loop import History
from unsim_torch.layer import TrafficLayer
from unsim_torch.losses import squared_error
from unsim_torch.observations import Observations, _sites_of, _weights_of
from unsim_torch.result import Result

_UNFINISHED = 0.5  # share of trips
_GOOD, _BAD = 0.1, 0.35  # normalised RMSE, beyond what chance gives in counts of that size
_LITTLE_GAIN = 0.9  # of the prior's error
_AT_BOUND = 0.98
_TOO_FAST = 1.2  # times the free-flow speed
_MUCH = 0.25  # a share of the squared error that is worth naming
_JAMMED = 0.5  # delay over total time


def leave_out_unusable(problem: DemandProblem, pairs: Tensor) -> None:
    """Give no weight to counts where no trip of `pairs` (OD pairs,) can pass, and say so.

    Kept, their error would pass for noise in all the other counts.
    """
    usable = _usable_links(problem.layer, pairs)
    unusable = torch.tensor(
        [
            not (site.origins or site.destinations)
            and usable.isdisjoint((*site.entering, *site.leaving))
            and not any(map(usable.issuperset, site.turns))
            for site in _sites_of(problem.counts)
        ],
        device=problem.weights.device,
    )
    counted = unusable & (problem.weights > 0) & (problem.values > 0).any(0)
    if counted.any() and problem.weights[~unusable].any():
        warn(
            f"No OD pair can reach {_names(problem, counted)} on its way, so no demand can "
            "reproduce the counts there, and the fit leaves them out. Check the links' directions "
            "and banned turns, or add the OD pairs that use them."
        )
        problem.weights = problem.weights.where(~counted, 0)


def warn_of_fast_links(layer: TrafficLayer, speeds: Observations, learning: bool) -> None:
    """Warn of speeds that are well above the links' free-flow speeds."""
    index, free = layer.scenario.link_index, layer.value("free_flow_speed").tolist()
    limit = _TOO_FAST * np.array([free[index(link)] for link in speeds.links])
    fast = (torch.from_numpy(speeds.values).nanmean(0).numpy() > limit) & (_weights_of(speeds) > 0)
    if fast.any():
        links = some(dict.fromkeys(speeds.links[row] for row in np.flatnonzero(fast)))
        cure = "No demand can reproduce that: correct the links, or pass learn_capacity=True."
        warn(
            f"Speeds on links {links} are well above their free-flow speed. "
            + ("The fit raises it to the highest that was measured." if learning else cure)
        )


def diagnose(objective: Objective, after: Result, before: Result, history: History) -> None:
    """Warn if trips do not finish, or if the counts are missed, with the likely causes."""
    stuck = float((after.unfinished() / (after.unfinished() + after.completed_trips())).max())
    if stuck > _UNFINISHED:
        warn(
            f"With the estimated demand, {stuck:.0%} of the trips have not finished when the run "
            "ends. Counts say little about trips that wait, so check the capacities and duration."
        )
    problem, observed = objective.problem, objective.counts
    fitted, first = (run.counts_at(problem.counts) for run in (after, before))
    error, prior_error = (
        float(squared_error(x, observed, problem.weights)) for x in (fitted, first)
    )
    chance = 1 / max(float(observed.nanmean()), 1)  # the same measure, for Poisson noise
    if error - chance <= _GOOD**2:
        return
    causes = _limits(objective, fitted)
    stalled = error > _LITTLE_GAIN**2 * prior_error
    if not (causes or stalled or error - chance > _BAD**2):
        return
    verdict = "The fit has stalled" if stalled else "The estimate misses the counts"
    warn(
        f"{verdict}: the normalised RMSE is {error**0.5:.3f}, from {prior_error**0.5:.3f} with "
        f"the prior. {' '.join(causes or _other_causes(objective, after, fitted, history))}"
    )


def _limits(objective: Objective, fitted: Tensor) -> list[str]:
    """The bounds and capacities that keep the demand from the counts."""
    problem, model, found = objective.problem, objective.unknowns.demand, []
    counts, layer = problem.counts, objective.layer
    if hasattr(model, "_bounds"):
        demand, bounds = model(), model._bounds
        held = ((demand > _AT_BOUND * bounds.high) & (demand > bounds.low)).any(-1)
        held = held.reshape(-1, held.shape[-1]).any(0).tolist()
        if any(held):
            pairs = some(pair for pair, at in zip(layer._plan.od_pairs, held, strict=True) if at)
            found.append(f"OD pairs {pairs} are at their upper bound: raise it if they may be.")
    most = torch.from_numpy(_site_capacity(layer, counts) * (counts.end - counts.start)).to(fitted)
    over = (objective.counts > most).reshape(-1, len(counts)).any(0)
    if _squares(objective, fitted)[over].sum() > _MUCH:
        found.append(
            f"The counts at {_names(problem, over)} are above capacity: check the capacities, or "
            "pass learn_capacity=True."
        )
    return found


def _other_causes(
    objective: Objective, after: Result, fitted: Tensor, history: History
) -> list[str]:
    problem, routing, found = objective.problem, objective.layer.routing, []
    squares = _squares(objective, fitted)
    avoided = ((fitted < 0.01 * objective.counts).reshape(-1, len(squares))).any(0)
    if squares[avoided].sum() > _MUCH:
        found.append(
            f"Next to no simulated trips pass {_names(problem, avoided)} while they are counted: "
            "check the times, and the speeds and lengths that steer route choice."
        )
    if (after.total_delay() > _JAMMED * after.total_travel_time()).any():
        found.append(
            "The simulated network is jammed, and counts say little about trips that wait: check "
            "the capacities, add speeds, or ease the jam with spillback=0.5."
        )
    if getattr(routing, "feedback", 0) > 0 and after.link_delay().sum() > 0:
        found.append(
            "In congestion, the gradient through route choice may be noise: use feedback=0."
        )
    if history.stopped == "steps" and history.step[history.best] >= 0.9 * history.step[-1]:
        found.append("It was still gaining at the end: take more steps.")
    worst = dict.fromkeys(problem.counts.links[row] for row in squares.argsort(descending=True)[:3])
    return [
        *found,
        f"The largest errors are at {some(worst)}. Counts may contradict each other there, or "
        "drivers take other routes. If not, lower regularization or shorten the periods.",
    ]


def _squares(objective: Objective, fitted: Tensor) -> Tensor:
    """Each row's share of the squared error."""
    squares = (fitted - objective.counts).square().nan_to_num() * objective.problem.weights
    return squares.reshape(-1, squares.shape[-1]).sum(0) / squares.sum()


def _names(problem: DemandProblem, rows: Tensor) -> str:
    return some(dict.fromkeys(problem.counts.links[row] for row in rows.nonzero()[:, 0].tolist()))


def _usable_links(layer: TrafficLayer, pairs: Tensor) -> set[str]:
    """The links that lie on some path from an origin to one of its destinations."""
    scenario = layer.scenario
    graph, links = turn_graph(scenario, scenario.origins), scenario.links
    ends: dict[str, list[str | None]] = {}
    for (origin, destination), used in zip(scenario.od_pairs, pairs.tolist(), strict=True):
        ends.setdefault(origin, []).extend([destination] * used)
    nodes = [scenario.node_index(node) for node in scenario.destinations]
    leads_to = np.isfinite(graph.towards(nodes, np.ones(len(links)))[0][:, : len(links)])
    usable = np.zeros(len(links), dtype=bool)
    for origin, destinations in ends.items():
        reached = graph.links_after(len(links) + scenario.origin_index(origin))
        if layer.routing.has_destinations:
            columns = [scenario.destination_index(str(node)) for node in destinations]
            reached = reached[leads_to[columns].any(0)[reached]]
        usable[reached] = True
    return {link for link, used in zip(links, usable, strict=True) if used}
