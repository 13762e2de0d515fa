"""Fundamental diagrams learned from a corridor's detectors, and judged on other days."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number, some, unknown, warn, whole
from unsim_torch._core.files import FilePath
from unsim_torch._corridor.layout import find_layout, with_readings
from unsim_torch.diagram import Diagram
from unsim_torch.fit._compat import CORRIDOR_LR, CORRIDOR_SCALE_PRIOR, resuming
from unsim_torch.fit._corridor_start import measured_diagram
from unsim_torch.fit.corridor_model import Corridor, Readings, labels
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History, seeded
from unsim_torch.losses import squared_error
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram
from unsim_torch.observations import Detectors
from unsim_torch.scenario import Scenario

METHODS = ("textbook", "triangle", "neural")
HISTORY = "historical mean"
_SCALE_PRIOR = 0.1  # The weight of the prior on the count factors, whose cost is mean(log²).
_LR = 0.02
_SCATTER = 0.05  # The standard deviation of the initial noise in every start but the first.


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
        models: By method, from the start that reached the lowest loss.
        predictions: On all of `corridor.days`: each method's mean over its starts, and the
            baselines "interpolation" and "historical mean".
        train: The days learned from.
        validation: The days whose loss chose the step to keep.
        test: The days that had no part in learning.
        first: Position of the first interval after the warm-up.
        starts: By method, the predictions of each start, if there were several.
    """

    corridor: Corridor
    models: dict[str, Calibrated]
    predictions: dict[str, Readings]
    train: list[str]
    validation: list[str]
    test: list[str]
    first: int
    starts: dict[str, list[Readings]] | None = None

    def errors(
        self, days: Sequence[str] | None = None, detectors: Sequence[str] | None = None
    ) -> dict[str, Errors]:
        """Each method's errors after the warm-up.

        Args:
            days: By default the test days, or the training days if there are none.
            detectors: By default all between the two ends.
        """
        return {x: self._errors(found, days, detectors) for x, found in self.predictions.items()}

    def spread(
        self, days: Sequence[str] | None = None, detectors: Sequence[str] | None = None
    ) -> dict[str, list[Errors]]:
        """The errors of each start of each fitted method. The arguments are those of `errors`."""
        singles = self.starts or {method: [self.predictions[method]] for method in self.models}
        return {
            method: [self._errors(found, days, detectors) for found in each]
            for method, each in singles.items()
        }

    def _errors(
        self, found: Readings, days: Sequence[str] | None, detectors: Sequence[str] | None
    ) -> Errors:
        known = self.corridor.detectors
        names = known[1:-1] if detectors is None else labels(detectors)
        if strangers := [name for name in names if name not in known]:
            raise unknown("main-line detector", strangers[0], known)
        rows = self.corridor._rows((self.test or self.train) if days is None else days)
        columns = [known.index(name) for name in names]

        def rmse(predicted: Tensor, measured: Tensor) -> float:
            error = (predicted - measured)[rows][:, columns, self.first :]
            return float(error.double().square().nanmean().sqrt())

        return Errors(*map(rmse, found, self.corridor.measured()))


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
    lr: float = _LR,
    patience: int | None = 25,
    starts: int = 1,
    seed: int = 0,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> CorridorFit:
    """Learn a corridor's diagrams on some days, and predict its inner detectors on others.

    Each method learns its own values of the boundary parameters of `Corridor`.

    Args:
        scenario: The network, with textbook diagrams. Its duration is the window of each day.
        data: From `read_corridor`, which leaves out faulty detectors, or from `read_detectors`.
        train: Labels of the days to learn from. By default all that have no other use.
        test: Days to judge on. By default the rest, or the last day if `train` is not given.
        validation: Days whose loss stops the fit. By default the training loss does.
        warm_up: Seconds at the start that are simulated but not compared.
        upstream: The id of the first detector. By default the first with readings on every day.
        downstream: The id of the last detector. By default the last with readings on every day.
        exclude: Ids of faulty detectors.
        methods: "textbook" keeps the scenario's triangles, "triangle" learns triangles, and
            "neural" learns concave diagrams with a hidden layer.
        pieces: The numbers of straight pieces on the neural diagram's free-flow and congested
            branches.
        steps: The most steps of Adam for each method.
        lr: Adam's initial learning rate.
        patience: Stop once this many steps lower the loss by less than 0.1%.
        starts: Fits of each method, from randomly perturbed parameters. Their predictions are
            averaged, and `CorridorFit.spread` shows how much the fits differ.
        checkpoint: A file name to resume from. "fit.pt" gives fit.triangle.pt and so on.
    """
    methods, starts = list(dict.fromkeys(labels(methods))), whole("starts", starts, 1)
    for method in methods:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
    train, validation, test = split_days(data.counts.days, train, validation, test)
    upstream, downstream = _complete_ends(scenario, data, upstream, downstream, labels(exclude))
    ends: dict[str, Any] = {"upstream": upstream, "downstream": downstream, "exclude": exclude}
    corridor = Corridor(scenario, data, usual_days=train, **ends)
    first = math.ceil(number("warm_up", warm_up, least=0) / corridor.interval - 1e-9)
    _check(corridor, train, first)
    measured = measured_diagram(corridor, train)

    def fit(method: str, start: int, base: Any, lr: float, prior: float) -> Calibrated:
        return _fit(
            *_start(corridor, base, method, pieces, seed, start),
            train,
            validation,
            first,
            prior,
            steps=steps,
            lr=lr,
            final_lr=number("lr", lr, positive=True) / 10,
            patience=patience,
            seed=seed,
            progress=progress and method.capitalize() + f", start {start + 1}" * (starts > 1),
            checkpoint=checkpoint and checkpoint_of(checkpoint, method, start),
        )

    def fit_or_resume(method: str, start: int) -> Calibrated:
        # A checkpoint of version 0.2 resumes with that version's start, rate and prior.
        earlier = corridor.scenario, CORRIDOR_LR if lr == _LR else lr, CORRIDOR_SCALE_PRIOR
        return resuming(
            lambda: fit(method, start, measured, lr, _SCALE_PRIOR),
            iter([lambda: fit(method, start, *earlier)]),
        )

    models, predictions, singles = {}, {}, {}
    for method in methods:
        fits = [fit_or_resume(method, start) for start in range(starts)]
        models[method] = min(fits, key=lambda model: min(model.history.loss))
        with torch.no_grad():
            singles[method] = each = [model.corridor(model.diagram) for model in fits]
        predictions[method] = Readings(*(torch.stack(x).mean(0) for x in zip(*each, strict=True)))
    predictions["interpolation"] = corridor.interpolated()
    predictions[HISTORY] = _historical_mean(corridor, train)
    days = train, validation, test
    return CorridorFit(corridor, models, predictions, *days, first, singles if starts > 1 else None)


def checkpoint_of(path: FilePath, method: str, start: int = 0) -> Path:
    """The file in which one method's fit is saved, from one of its starts."""
    return Path(path).with_suffix(f".{method}{f'.{start + 1}' if start else ''}{Path(path).suffix}")


def _complete_ends(
    scenario: Scenario, data: Detectors, upstream: Any, downstream: Any, exclude: list[str]
) -> tuple[str, str]:
    """The ends as given, or else the outermost detectors with counts and speeds on every day."""
    given = [None if name is None else str(name) for name in (upstream, downstream)]
    main = find_layout(scenario, data, given[0], given[1], exclude).detectors
    daily = (x.select(days=[day]) for x in (data.counts, data.speeds) for day in x.days)
    always = set(main).intersection(*map(with_readings, daily))
    usable = [name for name in main if name in always or name in given]
    if len(usable) < 2:  # `Corridor` will then report which readings the end detectors lack.
        return main[0], main[-1]
    if beyond := main[: main.index(usable[0])] + main[main.index(usable[-1]) + 1 :]:
        warn(
            f"Detectors {some(beyond)} lack counts or speeds on some days, so the corridor runs "
            f"from {usable[0]!r} to {usable[-1]!r}."
        )
    return usable[0], usable[-1]


def _start(
    corridor: Corridor, base: Any, method: str, pieces: tuple[int, int], seed: int, start: int
) -> tuple[Corridor, ConcaveDiagram]:
    """The modules of one fit, untrained."""
    corridor = copy.deepcopy(corridor, {id(corridor.layer): corridor.layer})
    features = corridor.features.shape[1]
    with seeded(seed, *[start] * bool(start)), torch.no_grad():
        if method == "neural":
            network = ConcaveDiagram(base, features, pieces=pieces)
        elif method == "triangle":
            network = TriangularDiagram(base, features, ())
        else:
            network = TriangularDiagram(corridor.scenario, features, ()).requires_grad_(False)
        for parameter in (corridor.log_scale, network.weight) if start else ():
            parameter.add_(torch.randn_like(parameter), alpha=_SCATTER * parameter.requires_grad)
    return corridor, network


def _historical_mean(corridor: Corridor, train: list[str]) -> Readings:
    """For each day, the mean of the training days other than itself."""
    others = torch.tensor([[day != other for other in train] for day in corridor.days])

    def of(readings: Tensor) -> Tensor:
        weights = others.to(readings)
        total, count = (
            (weights @ x.flatten(1)).unflatten(1, readings.shape[1:])
            for x in (readings.nan_to_num(), readings.isfinite().to(readings))
        )
        # A time that no other day has measured gets the detector's mean over all times.
        overall = total.sum(-1, keepdim=True) / count.sum(-1, keepdim=True)
        return (total / count).where(count > 0, overall)

    return Readings(*map(of, corridor.measured(train)))


def _fit(
    corridor: Corridor,
    network: ConcaveDiagram,
    train: list[str],
    validation: list[str],
    first: int,
    prior: float,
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
        lambda: misfit(train) + prior * corridor.log_scale.square().mean(),
        nn.ModuleList([corridor, network]),
        # Queues make the loss rough, so Adam gets a short memory and a clipped gradient.
        betas=(0.8, 0.99),
        clip=0.1,
        score=(lambda: misfit(validation)) if validation else None,
        problem=(corridor.layer, inputs, corridor.measured(used), train, first, network.pieces),
        **options,
    )
    with torch.no_grad():
        return Calibrated(corridor, network(corridor.features), network, history)


def split_days(
    days: list[str], train: Any, validation: Any, test: Any
) -> tuple[list[str], list[str], list[str]]:
    """The days for training, validation and the test, with the defaults filled in."""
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
    for gap in (gap for gap in corridor.imbalances if gap.is_suspect):
        warn(
            f"Detector {gap.downstream!r} counts {abs(gap.share):.0%} "
            f"{'more' if gap.share > 0 else 'less'} than {gap.upstream!r} and the ramps between "
            "them imply. A detector there is faulty, or the network lacks a ramp."
        )
