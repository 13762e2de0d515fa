"""What the demand estimators share: checked counts, a starting level and the objective."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from unsim_torch import losses
from unsim_torch._core.errors import number, some, unknown, warn
from unsim_torch.fit._loop import History, minimize
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations
from unsim_torch.result import Result
from unsim_torch.routing import LogitDUO
from unsim_torch.scenario import Scenario

Loss = Literal["poisson", "squared"]

FEEDBACK = 0.5
_ERRORS = {"poisson": losses.poisson_deviance, "squared": losses.squared_error}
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
        self.layer = as_layer(scenario)
        self.counts = checked(self.layer, counts, "counts")
        self.values = torch.from_numpy(counts.values).to(self.layer.default("demand"))

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a checkpoint must match."""
        return self.layer, self.counts, self.loss, self.regularization

    def predict(self, demand: Tensor) -> Tensor:
        """(..., rows), veh."""
        return predicted(self.layer(demand=demand), self.counts)

    def error(self, demand: Tensor, observed: Tensor) -> Tensor:
        """The loss of each batch entry: `demand` (..., pairs, periods), `observed` (..., rows)."""
        fitted, observed = torch.broadcast_tensors(self.predict(demand), observed)
        pairs = zip(*(x.reshape(-1, x.shape[-1]) for x in (fitted, observed)), strict=True)
        return torch.stack([_ERRORS[self.loss](*pair) for pair in pairs]).view(fitted.shape[:-1])

    def objective(self, demand: Tensor, observed: Tensor, penalty: Tensor) -> Tensor:
        """The mean over the batch. `penalty` is (...), the sum of squared scores."""
        misfit = (self.error(demand, observed) / _CLOSE_ENOUGH**2).log1p()
        seen = (~observed.isnan()).sum(-1) + _TRUST
        return (misfit + self.regularization * penalty / seen).mean()

    @torch.no_grad()
    def start(self, model: FactorDemand, observed: Tensor) -> Tensor:
        """Scale `model` to the level that gives `observed` in free flow, or lower if that jams.

        A jam lowers the counts, which asks for yet more demand, so a fit must not start in one.
        Returns the scores of the prior at the free-flow level: the estimate is drawn to the
        prior's pattern, whatever its scale.
        """
        demand = model(model.scores.new_zeros(model.scores.shape[-1]))
        shrink = _LIGHT * float(self.layer.default("capacity").min() / demand.sum(0).max())
        fitted = self.predict(demand * shrink) / shrink
        useful = (fitted > 0) & ~observed.isnan()
        if not useful.any():
            raise ValueError(
                f"No trip reaches a counted link ({some(dict.fromkeys(self.counts.links))}) while "
                "it is counted, so the counts say nothing of demand. Check links and times."
            )
        ratio = observed.where(useful, 0).sum(-1) / (fitted * useful).sum(-1)
        ratio = ratio.nan_to_num(float(ratio.nanmean())).clamp(min=shrink * _LIGHT)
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
        problem = self.identity, observed, centre
        return minimize(objective, model, final_lr=final_lr, clip=1.0, problem=problem, **options)


def as_layer(scenario: Scenario | TrafficLayer) -> TrafficLayer:
    if isinstance(scenario, TrafficLayer):
        return scenario
    return TrafficLayer(scenario, LogitDUO(feedback=FEEDBACK))


def checked(layer: TrafficLayer, counts: Observations, name: str) -> Observations:
    """`counts`, if they are counts on the layer's links and within its duration."""
    if not isinstance(counts, Observations):
        raise TypeError(
            f"{name} must be Observations, as read_counts returns; got {type(counts).__name__}."
        )
    if counts.kind != "count":
        raise ValueError(f"{name} holds {counts.kind}s. Pass counts.")
    if np.isnan(counts.values).all():
        raise ValueError(f"{name} has no values, only gaps. Give at least one count.")
    s = layer.scenario
    capacity = layer.value("capacity").detach().cpu().numpy()
    capacity = capacity[[s.link_index(link) for link in counts.links]]
    if counts.end.max() > s.duration * (1 + 1e-9):
        row = int(counts.end.argmax())
        raise ValueError(
            f"{name} on link {counts.links[row]!r} run until {counts.end[row]:g} s, past the "
            f"duration of {s.duration:g} s. Raise the duration, or leave those rows out."
        )
    most = capacity * (counts.end - counts.start)
    over = (counts.values > 1.1 * most + 4 * np.sqrt(most)).any(0)
    if over.any():
        links = dict.fromkeys(counts.links[row] for row in np.flatnonzero(over))
        warn(
            f"{name} on links {some(links)} are above the links' capacity, so no demand can "
            "reproduce them. Check the capacities, and that a count is vehicles per interval."
        )
    return counts


def predicted(result: Result, counts: Observations) -> Tensor:
    return result.counts_at(counts)
