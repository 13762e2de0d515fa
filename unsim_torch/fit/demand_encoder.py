"""Training a `CountEncoder` through the simulator, on counts alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath
from unsim_torch.fit.demand_problem import DemandProblem, Loss, smooth_by_default
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History, seeded, whole
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.observations import Observations
from unsim_torch.scenario import Scenario

_SCORE_EVERY = 10  # steps


@dataclass(frozen=True, eq=False)
class EncoderFit:
    """What `fit_encoder` returns.

    Attributes:
        encoder: Call it on a day's counts to get that day's demand.
        history: The objective on the days that were kept back.
    """

    encoder: CountEncoder = field(repr=False)
    history: History


@smooth_by_default
def fit_encoder(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    usual: Any = None,
    *,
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

    No OD labels are needed. It lowers the misfit of the counts and the prior, averaged over days.

    Args:
        scenario: It runs with `SmoothDUO()`; pass a `TrafficLayer` for other settings.
            The arguments not listed here are as for `estimate_od`.
        counts: Two days or more; dozens in practice. The last fifth, up to `batch` days, is kept
            back to choose the best step.
        usual: The demand of an ordinary day, (OD pairs, periods), veh/s. Get it from
            `estimate_od(scenario, counts).demand`. By default the scenario's.
        hidden: As for `CountEncoder`, like `spreads`.
        batch: Days in each step.
        patience: Stop after this many checks, ten steps apart, without a gain.
        seed: Fixes the first weights and the order of the days.
    """
    problem, batch = DemandProblem(scenario, counts, loss, regularization), whole("batch", batch, 1)
    days = problem.values[~problem.values.isnan().all(-1)]
    if len(days) < 2:
        raise ValueError("An encoder needs counts of two days or more. For one, use estimate_od.")
    kept = min(max(len(days) // 5, 1), batch)
    with seeded(seed):
        encoder = CountEncoder(problem.layer, counts, usual, hidden=hidden, spreads=spreads)

    def objective(observed: Tensor) -> Tensor:
        scores = encoder.encode(observed)
        return problem.objective(encoder.decode(scores), observed, scores.square().sum(-1))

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
        problem=(problem.identity, batch),
    )
    return EncoderFit(encoder.eval(), history)
