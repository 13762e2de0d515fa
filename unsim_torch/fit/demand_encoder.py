"""Training a `CountEncoder` through the simulator, without OD labels."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.errors import number, whole
from unsim_torch._core.files import FilePath
from unsim_torch.fit import _compat
from unsim_torch.fit.od.checks import has_turns
from unsim_torch.fit.od.objective import Objective
from unsim_torch.fit.od.problem import Problem, has_routes
from unsim_torch.fit.od.unknowns import encoded
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History, seeded
from unsim_torch.fit.terms import Loss
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.observations import Observations, ProbeTrips
from unsim_torch.routing import GivenRoutes, SmoothDUO
from unsim_torch.scenario import Scenario

_SCORE_EVERY = 10  # steps


@dataclass(frozen=True, eq=False)
class EncoderFit:
    """What `fit_encoder` returns.

    Attributes:
        encoder: Call it on a day's counts to get that day's demand.
        history: The objective on the held-out days.
    """

    encoder: CountEncoder = field(repr=False)
    history: History


def fit_encoder(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    usual: Any = None,
    *,
    speeds: Observations | None = None,
    probes: ProbeTrips | None = None,
    bounds: tuple[Any, Any] | None = None,
    hidden: int = 32,
    spreads: Mapping[str, float] | None = None,
    loss: Loss = "squared",
    regularization: float = 1.0,
    batch: int = 8,
    steps: int = 150,
    lr: float = 0.05,
    patience: int | None = 8,
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> EncoderFit:
    """Train a `CountEncoder` so that the demand it returns, once simulated, gives the counts.

    No OD labels are needed. It lowers the objective of `estimate_od`, averaged over days.

    Args:
        scenario: It runs on its routes if it has any, or else with `SmoothDUO()`. Pass a
            `TrafficLayer` for other settings. Arguments not listed here are as for `estimate_od`.
        counts: Two days or more; dozens in practice. The last fifth, up to `batch` days, is held
            out to choose the best step.
        usual: The demand of an ordinary day, (OD pairs, periods), veh/s. Get it from
            `estimate_od(scenario, counts).demand`. By default the scenario's.
        speeds: Speeds and `probes` enter the training loss only. The encoder reads counts alone.
        hidden: The argument of `CountEncoder`, as is `spreads`.
        batch: Days in each step.
        patience: Stop after this many checks, ten steps apart, without a gain.
        seed: Fixes the initial weights and the order of the days.
    """
    batch, turns = whole("batch", batch, 1), has_turns(counts)

    def fit(layer: TrafficLayer) -> EncoderFit:
        options: dict[str, Any] = {"loss": loss, "regularization": regularization}
        problem = Problem.of([layer], counts, speeds, probes, **options, each_day=True)
        days = (~problem.count.observed.isnan().all(-1)).nonzero()[:, 0].cpu()
        if len(days) < 2:
            raise ValueError(
                "An encoder needs counts of two days or more. For one, use estimate_od."
            )
        kept = min(max(len(days) // 5, 1), batch)
        with seeded(seed):
            encoder = CountEncoder(
                layer, counts, usual, hidden=hidden, spreads=spreads, bounds=bounds
            )

        def objective(days: Tensor) -> Tensor:
            return Objective(problem.on_days(days), functools.partial(encoded, encoder))()

        optional = [x for x in (speeds, probes, bounds) if x is not None]
        history = minimize(
            lambda: objective(days[torch.randperm(len(days) - kept, device="cpu")[:batch]]),
            encoder,
            steps=steps,
            lr=lr,
            final_lr=number("lr", lr, positive=True) / 10,
            clip=1.0,
            score=lambda: objective(days[-kept:]),
            score_every=_SCORE_EVERY,
            patience=patience,
            seed=seed,
            progress=progress and "Training the encoder",
            checkpoint=checkpoint,
            problem=(problem.identity, batch, *optional),
        )
        return EncoderFit(encoder.eval(), history)

    earlier = (functools.partial(fit, layer) for layer in _compat.batch_layers(scenario, turns))
    return _compat.resuming(lambda: fit(_layer(scenario, turns)), earlier)


def _layer(scenario: Scenario | TrafficLayer, turns: bool) -> TrafficLayer:
    if isinstance(scenario, TrafficLayer):
        return scenario
    given = isinstance(scenario, Scenario) and has_routes(scenario)
    return TrafficLayer(scenario, GivenRoutes() if given else SmoothDUO(), record_turns=turns)
