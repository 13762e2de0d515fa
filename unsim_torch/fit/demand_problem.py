"""What the demand estimators share: checked counts, a starting level and the objective."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from unsim_torch import losses
from unsim_torch._core.errors import number, some, unknown, warn
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.checkpoint import OtherProblem, Simulated
from unsim_torch.fit.solve.loop import History
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations, _sites_of, _terms_of, _weights_of
from unsim_torch.result import Result
from unsim_torch.routing import LogitDUO, SmoothDUO
from unsim_torch.scenario import Scenario

Loss = Literal["poisson", "squared"]
_Fit = TypeVar("_Fit", bound=Callable[..., Any])

FEEDBACK = 0.5
_ERRORS: dict[str, Callable[..., Tensor]] = {
    "poisson": losses.poisson_deviance,
    "squared": losses.squared_error,
}
_CLOSE_ENOUGH = 0.03  # a relative error below which a closer fit earns little
_LIGHT = 1e-3  # the peak demand, as a share of the lowest capacity, that surely flows freely
_STARTS = (0.4, 0.6, 0.8, 1.0)  # shares of the level that free flow suggests
_TRUST = 30  # added to the number of counts, or a few could all be dismissed as noise


class DemandProblem:
    """Counts to explain on a network.

    The objective is a negative log posterior over the number of counts. The size of the noise is
    unknown and is maximised out, which leaves the logarithm of the error: the closer the model
    can fit, the more the counts weigh against the prior.
    """

    def __init__(
        self,
        scenario: Scenario | TrafficLayer,
        counts: Observations,
        loss: Loss,
        regularization: float,
    ) -> None:
        if loss not in _ERRORS:
            raise unknown("loss", loss, _ERRORS)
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
        shrink = _LIGHT * float(self.layer.default("capacity").min() / demand.sum(0).max())
        return self.predict(demand * shrink) / shrink

    def level(self, fitted: Tensor, observed: Tensor) -> Tensor:
        """The factor on the counts `fitted` (rows,) that gives the total of `observed`: (...)."""
        if not ((fitted > 0) & ~observed.isnan() & (self.weights > 0)).any():
            raise ValueError(
                f"No trip reaches a counted link ({some(dict.fromkeys(self.counts.links))}) while "
                "it is counted, so the counts say nothing of demand. Check links and times."
            )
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


def level_of(fitted: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
    """`DemandProblem.level`, which is 1 where the counts say nothing."""
    useful = (fitted > 0) & ~observed.isnan() & (weights > 0)
    ratio = observed.where(useful, 0).sum(-1) / (fitted * useful).sum(-1)
    return ratio.nan_to_num(float(ratio.nanmean().nan_to_num(1))).clamp(min=_LIGHT**3)


def errors(loss: str, fitted: Tensor, observed: Tensor, weights: Tensor | None = None) -> Tensor:
    """The loss of each batch entry, for (..., rows) that broadcast."""
    fitted, observed = torch.broadcast_tensors(fitted, observed)
    pairs = zip(*(x.reshape(-1, x.shape[-1]) for x in (fitted, observed)), strict=True)
    return torch.stack([_ERRORS[loss](*pair, weights) for pair in pairs]).view(fitted.shape[:-1])


def misfit(error: Tensor) -> Tensor:
    """Twice the negative log likelihood of one observation, at the likeliest level of noise."""
    return (error / _CLOSE_ENOUGH**2).log1p()


def evidence(observed: Tensor, weights: Tensor) -> Tensor:
    """How many observations `observed` (..., rows) stands for: (...)."""
    return (~observed.isnan() * weights).sum(-1) + _TRUST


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


def has_turns(*counts: Observations | None) -> bool:
    return any(isinstance(part, Observations) and "turns" in _terms_of(part) for part in counts)


def checked(
    layer: TrafficLayer, counts: Observations, name: str, kind: str = "count"
) -> Observations:
    """`counts`, if they are of that `kind`, at the layer's sites and within its duration."""
    if not isinstance(counts, Observations):
        raise TypeError(
            f"{name} must be Observations, as read_{kind}s returns; got {type(counts).__name__}."
        )
    if counts.kind != kind:
        raise ValueError(f"{name} holds {counts.kind}s. Pass {kind}s.")
    if np.isnan(counts.values).all():
        raise ValueError(f"{name} has no values, only gaps. Give at least one {kind}.")
    if not (~np.isnan(counts.values) * _weights_of(counts)).any():
        raise ValueError(f"Every row of {name} has a weight of 0. Raise some.")
    s = layer.scenario
    capacity = _site_capacity(layer, counts)
    _check_zones_and_turns(layer, counts, name)
    if counts.end.max() > s.duration * (1 + 1e-9):
        row = int(counts.end.argmax())
        raise ValueError(
            f"{name} on link {counts.links[row]!r} run until {counts.end[row]:g} s, past the "
            f"duration of {s.duration:g} s. Raise the duration, or leave those rows out."
        )
    most = capacity * (counts.end - counts.start)
    over = (counts.values > 1.1 * most + 4 * np.sqrt(most)).any(0)
    if kind == "count" and over.any():
        links = dict.fromkeys(counts.links[row] for row in np.flatnonzero(over))
        warn(
            f"{name} on links {some(links)} are above the links' capacity, so no demand can "
            "reproduce them. Check the capacities, and that a count is vehicles per interval."
        )
    return counts


def _check_zones_and_turns(layer: TrafficLayer, counts: Observations, name: str) -> None:
    plan, terms = layer._plan, _terms_of(counts)
    for kind, known in (
        ("origin", plan.scenario.origins),
        ("destination", plan.destinations),
        ("turn", [turn[1:] for turn in plan.turns]),
    ):
        if f"{kind}s" in terms and (strangers := set(terms[f"{kind}s"][1]).difference(known)):
            raise unknown(kind, min(strangers), known, f"Correct it in {name}.")
    if "turns" in terms and not plan.settings.record_turns:
        raise ValueError(
            f"{name} has turning counts, which this layer does not keep. Build it with "
            "TrafficLayer(..., record_turns=True)."
        )


def _site_capacity(layer: TrafficLayer, counts: Observations) -> np.ndarray:
    """The most that each row's site can count: (rows,), veh/s."""
    index, capacity = layer.scenario.link_index, layer.value("capacity").tolist()
    return np.array(
        [
            sum(capacity[index(link)] for link in (*site.entering, *site.leaving))
            + sum(min(capacity[index(link)] for link in turn) for turn in site.turns)
            + (np.inf if site.origins or site.destinations else 0)
            for site in _sites_of(counts)
        ]
    )


def predicted(result: Result, counts: Observations) -> Tensor:
    return result.counts_at(counts)
