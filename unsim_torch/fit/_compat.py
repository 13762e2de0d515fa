"""Support for earlier releases only: their checkpoints, and the `demand_problem` module."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from unsim_torch._core.errors import TrafficWarning, number, unknown
from unsim_torch.fit.od.checks import checked, has_turns, require_reach
from unsim_torch.fit.od.objective import Objective
from unsim_torch.fit.od.problem import choosing_layers, has_routes
from unsim_torch.fit.od.start import trickle
from unsim_torch.fit.od.unknowns import Unknowns
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.checkpoint import OtherProblem, Simulated
from unsim_torch.fit.solve.loop import History
from unsim_torch.fit.terms import ERRORS, Loss, count_term, errors, evidence, level_of, misfit
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations, _weights_of
from unsim_torch.result import Result
from unsim_torch.routing import DUO, LogitDUO, SmoothDUO
from unsim_torch.scenario import Scenario

_Fit = TypeVar("_Fit", bound=Callable[..., Any])
_T = TypeVar("_T")
Layers = list[TrafficLayer]

FEEDBACK = 0.5
CORRIDOR_LR, CORRIDOR_SCALE_PRIOR = 0.04, 0.02
_STARTS = (0.4, 0.6, 0.8, 1.0)  # Starting demand levels, as shares of the free-flow estimate.
_SAME_START = 0.05  # The largest difference in initial loss between two runs of the same fit.


def resuming(now: Callable[[], _T], earlier: Iterator[Callable[[], _T]]) -> _T:
    """Run `now`, or if its checkpoint does not match, the first matching fit in `earlier`."""
    try:
        return now()
    except OtherProblem:
        # The earlier fits are only tried, so their warnings would be repeats or would not apply.
        with warnings.catch_warnings(action="ignore", category=TrafficWarning):
            for fit in earlier:
                with contextlib.suppress(OtherProblem):
                    return fit()
        raise


def estimate_layers(scenario: Scenario | TrafficLayer, turns: bool) -> Iterator[Layers]:
    """The layers that `estimate_od` and its command used in releases that ignored given routes."""
    if isinstance(scenario, Scenario) and has_routes(scenario):
        yield [TrafficLayer(scenario, DUO(), record_turns=turns)]
        yield choosing_layers(scenario, {"record_turns": turns})


def batch_layers(scenario: Scenario | TrafficLayer, turns: bool) -> Iterator[TrafficLayer]:
    """The layers that the ensemble and the encoder used in version 0.2.0, and then in 0.1.0."""
    if isinstance(scenario, Scenario):
        yield TrafficLayer(scenario, SmoothDUO(), record_turns=turns)
    yield as_layer(scenario, turns)


@torch.no_grad()
def migrate(objective: Objective[Unknowns], state: dict[str, Any]) -> bool:
    """Convert a version 0.1.0 checkpoint in place, if it is of the same fit as `objective`.

    That version's fingerprint hashed simulated numbers, whose last bits are not reproducible. So
    the prior demand and the initial loss are compared instead. The resumed fit keeps its old prior.
    """
    unknowns, today = objective.unknowns, objective.problem
    model, own, saved = unknowns.demand, unknowns.demand.state_dict(), state.get("module", {})
    newer = len(today.terms) > 1 or today.by_route or unknowns.roads or hasattr(model, "_bounds")
    if newer or saved.keys() != own.keys():
        return False
    for name, value in own.items():
        if saved[name].shape != value.shape:
            return False
        if name != "scores" and not torch.allclose(saved[name].to(value), value):
            return False
    problem = DemandProblem(*today.identity)
    unknowns.centre.copy_(problem.start(model, today.count.observed))
    first = misfit(problem.error(model(), today.count.observed)).mean()
    if any(abs(loss - first) > _SAME_START for loss in state["history"]["loss"][:1]):
        return False
    for part in ("module", "best"):
        state[part] = unknowns.state_dict() | {f"demand.{k}": x for k, x in state[part].items()}
    return True


@torch.no_grad()
def start_members(model: FactorDemand, draw: Tensor) -> None:
    """Set the scores at which the members of a version 0.1.0 or 0.2.0 ensemble started."""
    model.scores.copy_(draw)
    model.scores[:, model.positions("period")] = 0


class DemandProblem:
    """The estimation problem to which versions 0.1.0 and 0.2.0 fitted an ensemble."""

    def __init__(
        self,
        scenario: Scenario | TrafficLayer,
        counts: Observations,
        loss: Loss,
        regularization: float,
    ) -> None:
        if loss not in ERRORS:
            raise unknown("loss", loss, ERRORS)
        self.loss, self.regularization = loss, number("regularization", regularization, least=0)
        self.layer = as_layer(scenario, record_turns=has_turns(counts))
        self.counts = checked(self.layer, counts, "counts")
        self.values = torch.from_numpy(counts.values).to(self.layer.default("demand"))
        self.weights = torch.from_numpy(_weights_of(counts)).to(self.values)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a checkpoint must match."""
        return self.layer, self.counts, self.loss, self.regularization

    def predict(self, demand: Tensor) -> Tensor:
        """The simulated counts of `demand`: (..., rows), veh."""
        return predicted(self.layer(demand=demand), self.counts)

    def error(self, demand: Tensor, observed: Tensor) -> Tensor:
        """The loss of each batch entry: `demand` (..., pairs, periods), `observed` (..., rows)."""
        return errors(self.loss, self.predict(demand), observed, self.weights)

    def objective(self, demand: Tensor, observed: Tensor, penalty: Tensor) -> Tensor:
        """The objective, averaged over the batch. `penalty` (...) is the sum of squared scores."""
        prior = self.regularization * penalty / evidence(observed, self.weights)
        return (misfit(self.error(demand, observed)) + prior).mean()

    @torch.no_grad()
    def unhindered(self, demand: Tensor) -> Tensor:
        """The counts of `demand` if nobody were delayed: (rows,), veh."""
        shrink = trickle(self.layer, demand)
        return self.predict(demand * shrink) / shrink

    def level(self, fitted: Tensor, observed: Tensor) -> Tensor:
        """The factor on the counts `fitted` (rows,) that gives the total of `observed`: (...)."""
        require_reach(self.counts, count_term(self.counts, fitted).of(observed), fitted)
        return level_of(fitted, observed, self.weights)

    @torch.no_grad()
    def start(self, model: FactorDemand, observed: Tensor) -> Tensor:
        """Scale `model` to the level that gives `observed` in free flow, or lower if that jams.

        A jam lowers the counts, so the gradient asks for yet more demand, and a fit must not start
        in one. Returns the prior mean: the scores of the prior demand at the free-flow level. The
        estimate is thus drawn to the prior's pattern, whatever the prior's scale.
        """
        ratio = self.level(
            self.unhindered(model(model.scores.new_zeros(model.scores.shape[-1]))), observed
        )
        trials = (model(model.scores + model.scores_for(share * ratio)) for share in _STARTS)
        best = torch.stack([self.error(trial, observed) for trial in trials]).argmin(0)
        model.scores.add_(model.scores_for(ratio.new_tensor(_STARTS)[best] * ratio))
        return model.scores_for(ratio)

    def fit(
        self, model: FactorDemand, observed: Tensor, draw: Tensor | float = 0.0, **options: Any
    ) -> History:
        """Fit `model` to `observed`. `draw` is added to the prior mean of the scores."""
        centre = self.start(model, observed) + draw

        def objective() -> Tensor:
            return self.objective(model(), observed, (model.scores - centre).square().sum(-1))

        final_lr = number("lr", options["lr"], positive=True) / 10
        problem = Simulated((self.identity, observed, centre))
        return minimize(objective, model, final_lr=final_lr, clip=1.0, problem=problem, **options)


def as_layer(scenario: Scenario | TrafficLayer, record_turns: bool = False) -> TrafficLayer:
    """Return a layer unchanged, or build one with the routing rule of version 0.1.0's fits."""
    if isinstance(scenario, TrafficLayer):
        return scenario
    return TrafficLayer(scenario, LogitDUO(feedback=FEEDBACK), record_turns=record_turns)


def smooth_by_default(fit: _Fit) -> _Fit:
    """Make `fit` use `SmoothDUO()` for a scenario, unless its checkpoint is of version 0.1.0."""

    @functools.wraps(fit)
    def run(scenario: Any, counts: Observations, *args: Any, **options: Any) -> Any:
        if isinstance(scenario, Scenario):
            layer = TrafficLayer(scenario, SmoothDUO(), record_turns=has_turns(counts))
            with contextlib.suppress(OtherProblem):
                return fit(layer, counts, *args, **options)
        return fit(as_layer(scenario, has_turns(counts)), counts, *args, **options)

    return cast(_Fit, run)


def predicted(result: Result, counts: Observations) -> Tensor:
    return result.counts_at(counts)
