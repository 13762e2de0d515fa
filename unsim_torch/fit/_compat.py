"""All in `fit` that only serves earlier releases: their checkpoints, and `demand_problem`."""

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
_STARTS = (0.4, 0.6, 0.8, 1.0)  # Shares of the level that free flow suggests.
_SAME_START = 0.05


def resuming(now: Callable[[], _T], earlier: Iterator[Callable[[], _T]]) -> _T:
    """The result of `now`. If its checkpoint is another's, the first of `earlier` that owns it."""
    try:
        return now()
    except OtherProblem:
        # The warnings of a fit that is only tried would repeat today's, or not apply at all.
        with warnings.catch_warnings(action="ignore", category=TrafficWarning):
            for fit in earlier:
                with contextlib.suppress(OtherProblem):
                    return fit()
        raise


def estimate_layers(scenario: Scenario | TrafficLayer, turns: bool) -> Iterator[Layers]:
    """What `estimate_od` and its command ran a scenario with, before they kept given routes."""
    if isinstance(scenario, Scenario) and has_routes(scenario):
        yield [TrafficLayer(scenario, DUO(), record_turns=turns)]
        yield choosing_layers(scenario, {"record_turns": turns})


def batch_layers(scenario: Scenario | TrafficLayer, turns: bool) -> Iterator[TrafficLayer]:
    """What the ensemble and the encoder ran a scenario with, in version 0.2.0 and in 0.1.0."""
    if isinstance(scenario, Scenario):
        yield TrafficLayer(scenario, SmoothDUO(), record_turns=turns)
    yield as_layer(scenario, turns)


@torch.no_grad()
def migrate(objective: Objective[Unknowns], state: dict[str, Any]) -> bool:
    """Turn the state of a fit of version 0.1.0 into one of `objective`, if it is the same fit.

    Its fingerprint hashed simulated numbers, which need not come out alike to the last bit. So
    the prior is compared, and the objective at the start. The fit keeps the prior that it had.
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
    """Where the members of a released ensemble began."""
    model.scores.copy_(draw)
    model.scores[:, model.positions("period")] = 0


class DemandProblem:
    """Counts to explain, as versions 0.1.0 and 0.2.0 fitted an ensemble to them."""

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
        """(..., rows), veh."""
        return predicted(self.layer(demand=demand), self.counts)

    def error(self, demand: Tensor, observed: Tensor) -> Tensor:
        """The loss of each batch entry: `demand` (..., pairs, periods), `observed` (..., rows)."""
        return errors(self.loss, self.predict(demand), observed, self.weights)

    def objective(self, demand: Tensor, observed: Tensor, penalty: Tensor) -> Tensor:
        """The mean over the batch. `penalty` is (...), the sum of squared scores."""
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

        A jam lowers the counts, which asks for yet more demand, so a fit must not start in one.
        Returns the scores of the prior at the free-flow level: the estimate is drawn to the
        prior's pattern, whatever its scale.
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
        """Fit `model` to `observed`. `draw` moves the centre of the prior, in scores."""
        centre = self.start(model, observed) + draw

        def objective() -> Tensor:
            return self.objective(model(), observed, (model.scores - centre).square().sum(-1))

        final_lr = number("lr", options["lr"], positive=True) / 10
        problem = Simulated((self.identity, observed, centre))
        return minimize(objective, model, final_lr=final_lr, clip=1.0, problem=problem, **options)


def as_layer(scenario: Scenario | TrafficLayer, record_turns: bool = False) -> TrafficLayer:
    """A layer as it is, or one with the rule that version 0.1.0 fitted demand under."""
    if isinstance(scenario, TrafficLayer):
        return scenario
    return TrafficLayer(scenario, LogitDUO(feedback=FEEDBACK), record_turns=record_turns)


def smooth_by_default(fit: _Fit) -> _Fit:
    """Run a scenario with `SmoothDUO()`, unless the checkpoint is of version 0.1.0's rule."""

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
