"""The estimation problem: the candidate layers, and the observations as terms of the objective."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.errors import TrafficWarning, number, unknown
from unsim_torch.fit.od.checks import checked
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.terms import ERRORS, Loss, Term, count_term, probe_term, speed_term
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, ProbeTrips, _sites_of
from unsim_torch.routing import FreeFlowRoutes, GivenRoutes, LogitDUO, SmoothDUO
from unsim_torch.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Problem:
    """Observations to explain on a network.

    Attributes:
        layers: The scenario under each routing rule that the fit may choose.
        terms: The terms by kind of observation, counts first. All have the same batch shape.
        loss: The loss of the counts. With `None`, `count_under` chooses it.
    """

    layers: list[TrafficLayer]
    counts: Observations
    speeds: Observations | None
    probes: ProbeTrips | None
    terms: dict[str, Term]
    loss: Loss | None
    regularization: float

    @classmethod
    def of(
        cls,
        layers: list[TrafficLayer],
        counts: Observations,
        speeds: Observations | None,
        probes: ProbeTrips | None,
        *,
        loss: Loss | None,
        regularization: float,
        each_day: bool,
    ) -> "Problem":
        """Check the arguments. The terms hold a batch of days if `each_day`, or else their mean."""
        if loss is not None and loss not in ERRORS:
            raise unknown("loss", loss, ERRORS)
        regularization = number("regularization", regularization, least=0)
        layer, like = layers[0], layers[0].default("demand")
        given = [count_term(checked(layer, counts, "counts"), like)]
        if speeds is not None:
            given.append(speed_term(checked(layer, speeds, "speeds", "speed"), like))
        if probes is not None:
            given.append(probe_term(probes, like))
        terms = {
            x.kind: x.on(counts.days) if each_day else x.of(x.observed.nanmean(0)) for x in given
        }
        return cls(layers, counts, speeds, probes, terms, loss, regularization)

    @property
    def layer(self) -> TrafficLayer:
        return self.layers[0]

    @property
    def count(self) -> Term:
        return self.terms["count"]

    @property
    def by_route(self) -> bool:
        """Whether trips keep given routes, whose volumes are then the unknowns."""
        return bool(self.layer._plan.routes)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a checkpoint must match, beside the speeds and probes."""
        loss = self.loss if self.by_route else self.loss or "squared"
        return self.layer, self.counts, loss, self.regularization

    def count_under(self, looseness: float) -> Term:
        """The term of the counts, with the loss that suits a prior of this looseness.

        On given routes the residuals are mostly noise that grows with the count, so the default is
        the Poisson deviance. Errors in route choice do not grow that way, so other rules get least
        squares, as does the loosest prior.
        """
        noisy = self.by_route and looseness < SETTINGS.loosenesses[-1]
        return replace(self.count, loss=self.loss or ("poisson" if noisy else "squared"))

    def with_counts(self, term: Term) -> "Problem":
        return replace(self, terms=self.terms | {"count": term})

    def on_days(self, days: Tensor) -> "Problem":
        """The problem for the days at these positions in the batch."""
        return replace(self, terms={k: x.of(x.observed[days]) for k, x in self.terms.items()})

    def site_numbers(self) -> Tensor:
        """Each row's site, numbered from 0, or -1 for a row without data or weight: (rows,)."""
        observed, numbers = self.count.observed.reshape(-1, len(self.counts)), dict[object, int]()
        used = (~observed.isnan().all(0) & (self.count.weights > 0)).tolist()
        rows = zip(_sites_of(self.counts), used, strict=True)
        found = [numbers.setdefault(site, len(numbers)) if on else -1 for site, on in rows]
        return torch.tensor(found, device=observed.device)


def has_routes(scenario: Scenario) -> bool:
    return any(route.links for route in scenario.routes)


def candidates(
    scenario: Scenario | TrafficLayer, record_turns: bool, options: Mapping[str, Any] | None
) -> list[TrafficLayer]:
    """The layers that a fit chooses among. The last one simulates the linear fit."""
    if isinstance(scenario, TrafficLayer):
        if options:
            raise ValueError(
                "layer_options is for a scenario, and a TrafficLayer already has its own. Pass the "
                "layer's scenario, or leave layer_options out."
            )
        return [scenario]
    if not isinstance(scenario, Scenario):
        raise TypeError(f"Expected a Scenario or a TrafficLayer, got {type(scenario).__name__}.")
    # The linear model takes junction capacities from a simulation, which must record turns.
    options = {"record_turns": record_turns or scenario.has_junctions, **(options or {})}
    if has_routes(scenario):
        return [TrafficLayer(scenario, GivenRoutes(), **options)]
    return choosing_layers(scenario, options)


def choosing_layers(scenario: Scenario, options: Mapping[str, Any]) -> list[TrafficLayer]:
    """The `candidates` of a scenario without given routes, where drivers choose their own."""
    first = TrafficLayer(scenario, LogitDUO(feedback=0), **options)
    # The first layer has already given the scenario's warnings.
    with warnings.catch_warnings(action="ignore", category=TrafficWarning):
        smooth = TrafficLayer(scenario, SmoothDUO(), **options)
        if first.default("toll").any():
            return [first, smooth, first]
        return [first, smooth, TrafficLayer(scenario, FreeFlowRoutes(), **options)]
