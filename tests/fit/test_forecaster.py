"""The forecaster of a freeway, its traffic model and its baselines."""

import copy
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unsim_torch as ut
from unsim_torch.fit import fit_forecaster
from unsim_torch.nn import CorridorForecaster
from unsim_torch.nn._freeway_model import FreewayModel

SCENARIO, DATA = ut.synthetic.freeway(4)
DATA = replace(DATA, start_time=7 * 3600.0)
MAIN = DATA.counts.select(detectors=DATA.of_kind("freeway")), DATA.speeds
HISTORY = ut.Windows(*MAIN, past=1800, future=1800)


def with_speeds(values):
    return replace(DATA, speeds=replace(DATA.speeds, values=np.tile(values, 4)))


def test_the_baselines_on_speeds_that_rise_steadily():
    # Each day's speeds rise by 0.5 m/s an interval, from a level of its own.
    data = with_speeds(np.array([[10], [12], [14], [19]]) + 0.5 * np.arange(18))
    fit = fit_forecaster(SCENARIO, data, hours=("07:35", "7:45"), models=[])
    assert fit.scored.time.tolist() == [2100, 2400, 2700] and fit.test == ["4"]
    errors = {method: speed for method, (_, speed) in fit.errors(900).items()}
    expected = {"persistence": 1.5, "historical mean": 7, "blend": 0}
    assert errors == pytest.approx(expected, abs=1e-4)
    counts = MAIN[0].values[3].reshape(4, 18)
    flow = np.sqrt(np.square(counts[:, 12:15] - counts[:, 6:9]).mean()) / 300
    assert fit.errors(1800)["persistence"].flow == pytest.approx(flow, rel=1e-5)
    with pytest.raises(ValueError, match="reach 1800 s ahead, not 2100"):
        fit.errors(2100)


@pytest.mark.parametrize("flows", [[0.5, 0.5, 0.5, 0.5], [0.4, 0.7, 0.5, 0.6]])
def test_the_traffic_model_s_ramps_keep_a_steady_day_steady(flows):
    model = FreewayModel(np.array([0, 900, 1800, 2700.0]), 300, 6, simulate=True).double()
    usual = torch.full((1, 2, 4, 12), 1.1, dtype=torch.float64)
    usual[0, 0] = torch.tensor(flows, dtype=torch.float64)[:, None]
    # A link's ramps are at its exit, so it carries the flow that passes its entrance.
    entering = [flows[0], *(np.add(flows[1:], flows[:-1]) / 2)]
    assert model(usual[..., :6], usual)[1][0, 0, :, -1].tolist() == pytest.approx(entering)


def test_the_forecast_s_gradient_passes_through_the_simulation():
    torch.manual_seed(0)
    model = CorridorForecaster(SCENARIO, HISTORY).double().eval()
    past, _, usual, *_ = HISTORY[[3]]
    learned = list(model.traffic.parameters())
    for parameter in learned:
        parameter.data.normal_(std=0.1)
    directions = [torch.randn_like(x) for x in learned]
    slopes = torch.autograd.grad(model(past, usual).sum(), learned)
    for parameter, direction, slope in zip(learned, directions, slopes, strict=True):
        totals = []
        for step in (1e-6, -2e-6, 1e-6):
            parameter.data += step * direction
            totals.append(model(past, usual).sum().item())
        difference = (totals[0] - totals[1]) / 2e-6
        assert abs(difference) > 1e-3
        assert (slope * direction).sum().item() == pytest.approx(difference, rel=1e-4)


def test_the_order_of_the_channels_and_gaps_in_them_do_no_harm():
    past, _, usual, *_ = HISTORY[3]
    past[1], past[6, -2:] = torch.nan, torch.nan
    swapped = ut.Windows(*MAIN[::-1], past=1800, future=1800)
    one, other = (CorridorForecaster(SCENARIO, x, physics="frozen") for x in (HISTORY, swapped))
    found = one(past, usual)
    torch.testing.assert_close(other(past.roll(4, 0), usual.roll(4, 0)), found.roll(4, 0))
    torch.testing.assert_close(one(past * torch.nan, usual)[:, -1], usual[:, -1], rtol=0.5, atol=0)
    assert found.shape == (8, 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": ["1"]}, "two or more days to learn from"),
        ({"train": ["1", "2"], "test": ["2"]}, "Day 2 is named twice"),
        ({"hours": ("12:00", "20:00")}, "No forecast is issued within"),
        ({"hours": ("noon", "20:00")}, "clock times such as '12:00'"),
        ({"hours": "12:00"}, "two times"),
        ({"past": 300}, "at least two intervals"),
        ({"models": ["hybird"]}, "Did you mean 'hybrid'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_forecaster(SCENARIO, DATA, **options)


def test_ramps_among_the_channels_are_refused():
    with pytest.raises(ValueError, match="Leave out 'on', 'off'"):
        CorridorForecaster(SCENARIO, ut.Windows(DATA.counts, DATA.speeds, past=600, future=600))


@pytest.mark.slow
def test_forecasts_do_not_change_with_what_comes_after():
    def fitted(factor):
        def changed(x):  # This changes the test day from 45 minutes on.
            late = (np.array(x.days) == "4")[:, None] & (x.start >= 2700)
            return replace(x, values=np.where(late, factor, 1) * x.values)

        data = replace(DATA, counts=changed(DATA.counts), speeds=changed(DATA.speeds))
        return fit_forecaster(SCENARIO, data, steps=5)

    usual, other = fitted(1), fitted(0.5)
    for name, forecast in usual.forecasts.items():  # The fourth window is issued at 45 minutes.
        assert torch.equal(forecast[:4], other.forecasts[name][:4]), name
    assert not torch.equal(usual.forecasts["hybrid"][4], other.forecasts["hybrid"][4])
    fresh = CorridorForecaster(SCENARIO, HISTORY).eval()
    fresh.load_state_dict(copy.deepcopy(usual.models["hybrid"]).state_dict())
    torch.testing.assert_close(
        fresh(usual.scored.past, usual.scored.usual), usual.forecasts["hybrid"]
    )


@pytest.mark.slow
def test_the_example_beats_the_baselines_without_a_model():
    script = runpy.run_path(Path(__file__).parents[2] / "examples" / "forecast.py")
    errors = script["main"](["--quick"]).errors(900)
    assert errors["hybrid"].speed < 0.9 * errors["blend"].speed < errors["persistence"].speed
