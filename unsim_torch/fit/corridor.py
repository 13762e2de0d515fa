"""Fundamental diagrams learned from a corridor's detectors, and judged on other days."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number, some, unknown, warn
from unsim_torch._core.files import FilePath
from unsim_torch.diagram import Diagram
from unsim_torch.fit.corridor_model import Corridor, Readings, labels
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History, seeded
from unsim_torch.losses import squared_error
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram
from unsim_torch.observations import Detectors
from unsim_torch.scenario import Scenario

METHODS = ("textbook", "triangle", "neural")
_SCALE_PRIOR = 0.02  # weight of the mean squared log of the factors on counts
_SUSPECT = 0.15  # a detector this far from the flow balance is probably faulty


class Calibrated(NamedTuple):
    """One method's model, whose prediction is `corridor(diagram)`.

    Attributes:
        corridor: With the boundary parameters learned for this method.
        diagram: For the links of `corridor.scenario`.
        network: The module that gives `diagram` from `corridor.features`.
        history: The course of the fit.
    """

    corridor: Corridor
    diagram: Diagram
    network: ConcaveDiagram
    history: History


class Errors(NamedTuple):
    """Root mean squared errors. NaN if nothing was measured.

    Attributes:
        flow: veh/s.
        speed: m/s.
    """

    flow: float
    speed: float


@dataclass(frozen=True, eq=False)
class CorridorFit:
    """What `calibrate_fd` found.

    Attributes:
        corridor: The detectors, their positions and their measurements.
        models: By method.
        predictions: By method and for "interpolation", on all of `corridor.days`.
        train: The days learned from.
        validation: The days that chose the step to keep.
        test: The days that had no part in learning.
        first: Position of the first interval after the warm-up.
    """

    corridor: Corridor
    models: dict[str, Calibrated]
    predictions: dict[str, Readings]
    train: list[str]
    validation: list[str]
    test: list[str]
    first: int

    def errors(
        self, days: Sequence[str] | None = None, detectors: Sequence[str] | None = None
    ) -> dict[str, Errors]:
        """Each method's errors after the warm-up.

        Args:
            days: By default the test days, or the training days if there are none.
            detectors: By default all between the two ends.
        """
        known = self.corridor.detectors
        names = known[1:-1] if detectors is None else labels(detectors)
        if strangers := [name for name in names if name not in known]:
            raise unknown("main-line detector", strangers[0], known)
        rows = self.corridor._rows((self.test or self.train) if days is None else days)
        columns = [known.index(name) for name in names]

        def rmse(predicted: Tensor, measured: Tensor) -> float:
            error = (predicted - measured)[rows][:, columns, self.first :]
            return float(error.double().square().nanmean().sqrt())

        return {
            method: Errors(*map(rmse, readings, self.corridor.measured()))
            for method, readings in self.predictions.items()
        }


def calibrate_fd(
    scenario: Scenario,
    data: Detectors,
    *,
    train: Sequence[str] | None = None,
    test: Sequence[str] | None = None,
    validation: Sequence[str] = (),
    warm_up: float = 900.0,
    upstream: str | int | None = None,
    downstream: str | int | None = None,
    exclude: Collection[str | int] = (),
    methods: Sequence[str] = METHODS,
    pieces: tuple[int, int] = (3, 2),
    steps: int = 80,
    lr: float = 0.04,
    patience: int | None = 25,
    seed: int = 0,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> CorridorFit:
    """Learn a corridor's diagrams on some days, and predict its inner detectors on others.

    Every method learns the same boundary parameters, each for itself.

    Args:
        scenario: The network, with starting diagrams. Its duration is the window of each day.
        data: From `read_detectors`.
        train: Labels of the days to learn from. By default all that have no other use.
        test: Days to judge on. By default the rest, or the last day if `train` is not given.
        validation: Days whose loss stops the fit. By default the training loss does.
        warm_up: Seconds at the start that are simulated but not compared.
        upstream: The id of the first detector. By default the main line's first.
        downstream: The id of the last one, likewise.
        exclude: Ids of faulty detectors.
        methods: "textbook" keeps the scenario's triangles, "triangle" learns triangles, and
            "neural" learns concave diagrams with a hidden layer.
        pieces: Of the neural diagram's free-flow and congested sides.
        steps: The most steps of Adam for each method.
        lr: Adam's first rate.
        patience: Stop once this many steps gain less than 0.1%.
        checkpoint: As in "fit.pt", which makes fit.triangle.pt and so on, to resume from.
    """
    methods = list(dict.fromkeys(labels(methods)))
    for method in methods:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
    train, validation, test = _split(data.counts.days, train, validation, test)
    ends: dict[str, Any] = {"upstream": upstream, "downstream": downstream, "exclude": exclude}
    corridor = Corridor(scenario, data, usual_days=train, **ends)
    first = math.ceil(number("warm_up", warm_up, least=0) / corridor.interval - 1e-9)
    _check(corridor, train, first)
    with seeded(seed):
        road, features = corridor.scenario, corridor.features.shape[1]
        networks = {
            "textbook": TriangularDiagram(road, features, ()).requires_grad_(False),
            "triangle": TriangularDiagram(road, features, ()),
            "neural": ConcaveDiagram(road, features, pieces=pieces),
        }
    models = {
        method: _fit(
            copy.deepcopy(corridor, {id(corridor.layer): corridor.layer}),
            networks[method],
            train,
            validation,
            first,
            steps=steps,
            lr=lr,
            final_lr=number("lr", lr, positive=True) / 10,
            patience=patience,
            seed=seed,
            progress=progress and method.capitalize(),
            checkpoint=checkpoint and checkpoint_of(checkpoint, method),
        )
        for method in methods
    }
    with torch.no_grad():
        predictions = {method: model.corridor(model.diagram) for method, model in models.items()}
    predictions["interpolation"] = corridor.interpolated()
    return CorridorFit(corridor, models, predictions, train, validation, test, first)


def checkpoint_of(path: FilePath, method: str) -> Path:
    """The file in which one method's fit is saved."""
    return Path(path).with_suffix(f".{method}{Path(path).suffix}")


def _fit(
    corridor: Corridor,
    network: ConcaveDiagram,
    train: list[str],
    validation: list[str],
    first: int,
    **options: Any,
) -> Calibrated:
    def misfit(days: list[str]) -> Tensor:
        pairs = zip(
            corridor(network(corridor.features), days), corridor.measured(days), strict=True
        )
        return torch.stack([squared_error(a[..., first:], b[..., first:]) for a, b in pairs]).sum()

    used = train + validation
    inputs = corridor.inputs(days=used)
    history = minimize(
        lambda: misfit(train) + _SCALE_PRIOR * corridor.log_scale.square().mean(),
        nn.ModuleList([corridor, network]),
        # Queues make the loss uneven, so Adam gets a short memory and no outsize gradient.
        betas=(0.8, 0.99),
        clip=0.1,
        score=(lambda: misfit(validation)) if validation else None,
        problem=(corridor.layer, inputs, corridor.measured(used), train, first, network.pieces),
        **options,
    )
    with torch.no_grad():
        return Calibrated(corridor, network(corridor.features), network, history)


def _split(
    days: list[str], train: Any, validation: Any, test: Any
) -> tuple[list[str], list[str], list[str]]:
    parts = [[] if part is None else labels(part) for part in (train, validation, test)]
    named = [day for part in parts for day in part]
    for day in named:
        if day not in days:
            raise unknown("day", day, days)
        if named.count(day) > 1:
            raise ValueError(
                f"Day {day} is named twice. Each day has one use: learn, stop or test."
            )
    rest = [day for day in days if day not in named]
    if test is None:
        parts[2] = rest if train is not None else rest[1:][-1:]
    if train is None:
        parts[0] = [day for day in rest if day not in parts[2]]
    if not parts[0]:
        raise ValueError(f"No day is left to learn from. The data has {some(days)}.")
    return parts[0], parts[1], parts[2]


def _check(corridor: Corridor, train: list[str], first: int) -> None:
    flow, speed = (x[:, 1:-1, first:] for x in corridor.measured(train))
    if not flow.shape[-1]:
        raise ValueError(
            "warm_up leaves no interval to compare. Shorten it, or raise the duration."
        )
    if flow.isnan().all() and speed.isnan().all():
        raise ValueError(
            f"No detector between {corridor.detectors[0]!r} and {corridor.detectors[-1]!r} has "
            "readings on the training days. Widen the corridor, or exclude fewer detectors."
        )
    implied = torch.where(flow.isnan(), 0, corridor.balance(train)[:, 1:-1, first:])
    excess = (flow.nansum((0, 2)) / implied.sum((0, 2)) - 1).tolist()
    for name, share in zip(corridor.detectors[1:-1], excess, strict=True):
        if abs(share) > _SUSPECT:
            warn(
                f"Detector {name!r} counts {abs(share):.0%} {'more' if share > 0 else 'less'} "
                "than the upstream end and the ramps imply. If it is faulty, exclude it."
            )
