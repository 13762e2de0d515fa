"""A freeway's forecaster, trained on some days and scored on others beside its baselines."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import some, unknown, warn, whole
from unsim_torch._corridor.layout import find_layout, with_readings
from unsim_torch.fit.corridor import HISTORY, Errors, split_days
from unsim_torch.fit.corridor_model import labels
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import seeded
from unsim_torch.losses import squared_error
from unsim_torch.nn.corridor_forecaster import CorridorForecaster, _Inputs
from unsim_torch.observations import Detectors, Observations
from unsim_torch.scenario import Scenario
from unsim_torch.windows import Window, Windows

_MODELS: dict[str, Any] = {"network": "none", "simulation off": "frozen", "hybrid": "simulated"}
_DAY = 86400.0
_SMOOTHING = 300.0  # The models' usual day is a moving average over this many seconds each way.
# Training shifts the share `_SHIFTED` of the windows by up to `_LARGEST_SHIFT` seconds.
_LARGEST_SHIFT, _SHIFTED = 3600.0, 0.75
_DRAWS_PER_WINDOW, _MOST_DRAWS = 6, 6400
_FLOW_WEIGHT = 0.3  # The weight of the flows' relative squared error, where the speeds' is 1.
_BLEND_STEPS = 0.6  # The traffic model is trained for this share of `steps`.
_BLEND_BATCH, _NETWORK_BATCH = 16, 32


@dataclass(frozen=True, eq=False)
class ForecastFit:
    """What `fit_forecaster` found.

    Attributes:
        models: The trained modules, in eval mode: "hybrid", "network" and "simulation off".
        windows: All windows of the test days. They name the channels, and are valid model inputs.
        scored: The batch of those windows whose forecasts are issued within `hours`.
        forecasts: By method, (scored windows, channels, future intervals), in vehicles and m/s.
        train: The days learned from.
        test: The days that had no part in learning.
    """

    models: dict[str, CorridorForecaster]
    windows: Windows
    scored: Window
    forecasts: dict[str, Tensor]
    train: list[str]
    test: list[str]

    def errors(self, ahead: float) -> dict[str, Errors]:
        """Each method's errors on the test days, in the interval that ends `ahead` seconds on."""
        interval, count = self.windows.interval, self.windows._intervals("ahead", ahead)
        if count > self.windows.future:
            raise ValueError(
                f"The forecasts reach {self.windows.future * interval:g} s ahead, not {ahead:g}. "
                "Pass a longer future to fit_forecaster."
            )
        speeds = _is_speed(self.windows)

        def of(forecast: Tensor) -> Errors:
            error = (forecast - self.scored.future)[..., count - 1].double().square()
            flow, speed = (float(error[:, x].nanmean().sqrt()) for x in (~speeds, speeds))
            return Errors(flow / interval, speed)

        return {method: of(forecast) for method, forecast in self.forecasts.items()}


def fit_forecaster(
    scenario: Scenario,
    data: Detectors,
    *,
    train: Sequence[str] | None = None,
    test: Sequence[str] | None = None,
    hours: tuple[str | float, str | float] | None = None,
    past: float = 1800.0,
    future: float = 1800.0,
    models: Sequence[str] = tuple(_MODELS),
    steps: int = 500,
    seed: int = 0,
    progress: bool = False,
) -> ForecastFit:
    """Train a `nn.CorridorForecaster` on some days, and score it on others.

    The baselines are "persistence", "historical mean" and their fitted "blend". The "network" has
    no physics, and "simulation off" is the "hybrid" with its traffic frozen in the initial state.
    These three models are trained in the same way, from the same random numbers.

    Args:
        scenario: The road.
        data: From `read_corridor`. The main-line detectors with counts and speeds are forecast.
        train: Labels of two or more days to learn from. By default all that are not for the test.
        test: Days to score. By default the rest, or the last day if `train` is not given.
        hours: The first and last time at which a scored forecast is issued, as clock times such
            as "12:00", or in seconds from the data's start. Training uses all hours.
        past: Seconds of readings that a forecast reads.
        future: The forecast horizon, s.
        models: Which of "network", "simulation off" and "hybrid" to train.
        steps: Adam's steps for the networks. The traffic model takes 0.6 times as many.
    """
    steps, models = whole("steps", steps, 1), labels(models)
    for name in set(models) - _MODELS.keys():
        raise unknown("model", name, _MODELS)
    train, _, test = split_days(data.counts.days, train, (), test)
    if len(train) < 2 or not test:
        raise ValueError(
            "A forecaster needs two or more days to learn from, and another to be scored on. The "
            f"data has {some(data.counts.days)}."
        )
    readings = _main_line(scenario, data, train)
    cut: dict[str, Any] = {"past": past, "future": future, "usual_days": train}
    history, windows = (
        Windows(*readings, days=days, smoothing=_SMOOTHING, **cut) for days in (train, test)
    )
    rows = _issued_within(hours, windows[:].time, data.start_time)
    scored, plain = windows[rows], Windows(*readings, days=test, **cut)[rows]
    forecasts = _baselines(history, scored, plain.usual[..., history.past :])
    with seeded(seed):
        examples = _shifted_days(history)
    trained = {}
    for name in (name for name in _MODELS if name in models):
        with seeded(seed):
            model = CorridorForecaster(scenario, history, physics=_MODELS[name])
        label = progress and name.capitalize()
        trained[name] = _train(model, examples, _is_speed(history), steps, seed, label)
        forecasts[name] = torch.cat(_in_batches(model, scored))
    return ForecastFit(trained, windows, scored, forecasts, train, test)


def _main_line(scenario: Scenario, data: Detectors, train: list[str]) -> list[Observations]:
    """The counts and the speeds of the detectors that have both on the training days."""
    both, main = (data.counts, data.speeds), find_layout(scenario, data).detectors
    known = set(main).intersection(*(with_readings(x.select(days=train)) for x in both))
    if others := [name for name in main if name not in known]:
        warn(f"Detectors {some(others)} lack counts or speeds on the training days: no forecast.")
    return [x.select(detectors=known) for x in both]


def _issued_within(hours: Any, time: Tensor, start_time: float | None) -> Tensor:
    """The positions of the windows to score."""
    if hours is None:
        return torch.arange(len(time))
    if isinstance(hours, str) or len(hours) != 2:
        raise ValueError(f"hours must be two times, such as ('12:00', '20:00'), got {hours!r}.")
    first, last = (_seconds(hour, start_time) for hour in hours)
    # Clock times wrap around, so the hours may span midnight.
    span = last - first if last >= first else last - first + _DAY
    rows = ((time.double() - first) % _DAY <= span).nonzero()[:, 0]
    if not len(rows):
        raise ValueError(
            f"No forecast is issued within hours={hours!r}. The data allow those from "
            f"{time.min():g} to {time.max():g} s after their start."
        )
    return rows


def _seconds(hour: str | float, start_time: float | None) -> float:
    if isinstance(hour, int | float):
        return hour
    if not (match := re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(?::00)?", str(hour).strip())):
        raise ValueError(f"hours must be clock times such as '12:00', or seconds, got {hour!r}.")
    if start_time is None:
        raise ValueError("The data have no clock times. Give hours in seconds from their start.")
    return 3600 * int(match[1]) + 60 * int(match[2]) - start_time


def _is_speed(windows: Windows) -> Tensor:
    return torch.tensor([kind == "speed" for kind in windows.kinds])


def _baselines(history: Windows, scored: Window, mean: Tensor) -> dict[str, Tensor]:
    """The baseline forecasts. `mean` is the unsmoothed historical mean at the forecast times."""
    overall = history.values.nanmean((0, 2))[:, None]

    def terms(window: Window) -> tuple[Tensor, Tensor, Tensor]:
        usual = window.usual.where(window.usual.isfinite(), overall)
        now, coming = usual[..., history.past - 1, None], usual[..., history.past :]
        last = now
        for reading in window.past.split(1, -1):
            last = reading.where(reading.isfinite(), last)
        return last, coming, torch.stack([coming - last, coming - now], -1).double()

    known = history[:]
    last, _, changes = terms(known)
    wanted = (known.future - last).double()
    changes = changes * wanted.isfinite()[..., None]
    last, coming, scored_changes = terms(scored)
    blend = last.expand_as(coming).clone()
    for kind in (_is_speed(history), ~_is_speed(history)):
        x, y = changes[:, kind], wanted[:, kind].nan_to_num()
        # These are the normal equations of least squares, for each interval ahead.
        square, cross = torch.einsum("wcfi,wcfj->fij", x, x), torch.einsum("wcfi,wcf->fi", x, y)
        weights = (square.pinverse() @ cross[..., None])[..., 0]
        blend[:, kind] += (scored_changes[:, kind] * weights).sum(-1).to(blend)
    return {
        "persistence": last.expand_as(coming),
        HISTORY: mean.where(mean.isfinite(), coming),
        "blend": blend.clamp(min=0),
    }


def _shifted_days(history: Windows) -> Window:
    """Random training windows. Most have their usual day shifted in time, as data augmentation."""
    batches = math.ceil(min(_DRAWS_PER_WINDOW * len(history), _MOST_DRAWS) / _BLEND_BATCH)
    rows = torch.randint(len(history), (batches * _BLEND_BATCH,))
    reach, per_day = int(_LARGEST_SHIFT / history.interval), len(history) // len(history.days)
    shift = torch.randint(-reach, reach + 1, rows.shape) * (torch.rand(rows.shape) < _SHIFTED)
    moved = rows - rows % per_day + (rows % per_day + shift).clamp(0, per_day - 1)
    return history[rows]._replace(usual=history[moved].usual)


@torch.no_grad()
def _in_batches(function: Callable[[Tensor, Tensor], Any], windows: Window) -> list[Any]:
    pasts, usuals = (x.split(_BLEND_BATCH) for x in (windows.past, windows.usual))
    return list(map(function, pasts, usuals))


def _train(
    model: CorridorForecaster,
    examples: Window,
    speeds: Tensor,
    steps: int,
    seed: int,
    label: str | bool,
) -> CorridorForecaster:
    """Train the traffic model and blend first, or the networks would absorb all their errors."""

    def descend(
        part: nn.Module, forecast: Callable[[Tensor], Tensor], batch: Any, steps: int, lr: float
    ) -> None:
        def loss(rows: Tensor) -> Tensor:
            found, truth = forecast(rows), examples.future[rows]
            flow, speed = (squared_error(found[..., x, :], truth[..., x, :]) for x in kinds)
            return _FLOW_WEIGHT * flow + speed

        def draw() -> Tensor:
            return loss(torch.randint(len(examples.past), batch))

        # One batch is too noisy to score a step, so only the start and the end are scored, each on
        # 8 batches.
        judge: dict[str, Any] = {"score": lambda: sum(draw() for _ in range(8)), "seed": seed}
        rates: dict[str, Any] = {"lr": lr, "final_lr": lr / 50, "clip": 0.05}
        minimize(draw, part, steps=steps, score_every=steps, progress=label, **judge, **rates)

    def blended(rows: Tensor) -> Tensor:
        return model._blended(model._inputs(examples.past[rows], examples.usual[rows]))

    kinds = ~speeds, speeds
    model.networks.requires_grad_(False)
    descend(model, blended, (_BLEND_BATCH,), math.ceil(_BLEND_STEPS * steps), 0.02)
    model.networks.requires_grad_(True)
    # The traffic model is fixed from here on, so each example is simulated only once.
    inputs = [torch.cat(x) for x in zip(*_in_batches(model._inputs, examples), strict=True)]
    batch = len(model.networks.blend), _NETWORK_BATCH
    descend(
        model.networks,
        lambda rows: model._members(_Inputs(*(x[rows] for x in inputs))),
        batch,
        steps,
        0.01,
    )
    return model.eval()
