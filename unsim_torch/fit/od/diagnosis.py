"""Warnings about a fit that went badly, with its likely causes."""

import torch
from torch import Tensor

from unsim_torch._core.errors import some, warn
from unsim_torch.fit.od.checks import names, site_capacity
from unsim_torch.fit.od.objective import Objective
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.solve.loop import History
from unsim_torch.losses import squared_error
from unsim_torch.result import Result


def diagnose(objective: Objective, after: Result, before: Result, history: History) -> None:
    """Warn if trips do not finish, or if the counts are missed, with the likely causes."""
    stuck = float((after.unfinished() / (after.unfinished() + after.completed_trips())).max())
    if stuck > SETTINGS.unfinished:
        warn(
            f"With the estimated demand, {stuck:.0%} of the trips have not finished when the run "
            "ends. Counts say little about trips that wait, so check the capacities and duration."
        )
    count = objective.problem.count
    fitted, first = count.predict(after), count.predict(before)
    if count.excess(fitted) <= SETTINGS.good_error:
        return
    error, prior_error = (
        float(squared_error(x, count.observed, count.weights)) for x in (fitted, first)
    )
    causes = _limits(objective, fitted)
    stalled = error > SETTINGS.little_gain**2 * prior_error
    if not (causes or stalled or count.excess(fitted) > SETTINGS.bad_error):
        return
    verdict = "The fit has stalled" if stalled else "The estimate misses the counts"
    warn(
        f"{verdict}: the normalised RMSE is {error**0.5:.3f}, from {prior_error**0.5:.3f} with "
        f"the prior. {' '.join(causes or _other_causes(objective, after, fitted, history))}"
    )


def _limits(objective: Objective, fitted: Tensor) -> list[str]:
    """Messages about the bounds and capacities that prevent a fit to the counts."""
    problem, model, found = objective.problem, objective.unknowns.demand, []
    counts, layer = problem.counts, objective.layer
    if hasattr(model, "_bounds"):
        demand, bounds = model.by_pair(model()), model._bounds
        held = ((demand > SETTINGS.at_bound * bounds.high) & (demand > bounds.low)).any(-1)
        held = held.reshape(-1, held.shape[-1]).any(0).tolist()
        if any(held):
            pairs = some(pair for pair, at in zip(layer._plan.od_pairs, held, strict=True) if at)
            found.append(f"OD pairs {pairs} are at their upper bound: raise it if they may be.")
    most = torch.from_numpy(site_capacity(layer, counts) * (counts.end - counts.start)).to(fitted)
    over = (objective.problem.count.observed > most).reshape(-1, len(counts)).any(0)
    if _squares(objective, fitted)[over].sum() > SETTINGS.much:
        found.append(
            f"The counts at {names(problem.counts, over)} are above capacity: check the "
            "capacities, or pass learn_capacity=True."
        )
    return found


def _other_causes(
    objective: Objective, after: Result, fitted: Tensor, history: History
) -> list[str]:
    problem, routing, found = objective.problem, objective.layer.routing, []
    squares = _squares(objective, fitted)
    avoided = ((fitted < 0.01 * objective.problem.count.observed).reshape(-1, len(squares))).any(0)
    if squares[avoided].sum() > SETTINGS.much:
        found.append(
            f"Next to no simulated trips pass {names(problem.counts, avoided)} while they are "
            "counted: check the times, and the speeds and lengths that steer route choice."
        )
    if (after.total_delay() > SETTINGS.jammed * after.total_travel_time()).any():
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
    count = objective.problem.count
    squares = (fitted - count.observed).square().nan_to_num() * count.weights
    return squares.reshape(-1, squares.shape[-1]).sum(0) / squares.sum()
