"""The networks at both ends of a forecast, and the examples that train them."""

import copy
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build
from unsim_torch import nn

EXAMPLES = Path(__file__).parents[2] / "examples"
LINKS = [("up", "o", "m"), ("mid", "m", "n"), ("down", "n", "d"), ("stub", "m", "x")]
LAYER = ut.TrafficLayer(build(600, LINKS, [("o", "d", 0, 200, 0), ("o", "d", 200, 600, 0)]))


def observed(kind, links, values):
    """Two days of six readings of five minutes, for each link."""
    start = np.tile(300.0 * np.arange(6), len(links))
    values = np.broadcast_to(values, (2, len(links), 6)).reshape(2, -1)
    return ut.Observations(np.repeat(links, 6), start, start + 300, values, kind=kind)


# 0.3 veh/s, in free flow at the start and in a queue of 0.14 veh/m at the end.
SPEEDS = observed("speed", ["up", "down"], [[20], [0.3 / 0.14]])
STEADY = ut.Windows(observed("count", ["up", "down"], 90), SPEEDS, past=600, future=600)
RISING = ut.Windows(observed("count", ["up"], 30 * np.arange(1, 7)), past=600, future=600)


def test_an_untrained_state_encoder_interpolates_the_detectors():
    window = STEADY[0]
    out = LAYER(state=nn.StateEncoder(LAYER, STEADY)(window.past, window.usual), until=5)
    between = 0.3 / ((20 + 0.3 / 0.14) / 2)
    expected = torch.tensor([15, 1000 * between, 140, 0])  # the stub leads nowhere
    torch.testing.assert_close(out.cum_in[:, 0], expected, rtol=0.01, atol=0)


def test_a_queue_at_a_standstill_is_not_taken_for_an_empty_road():
    out = LAYER(state=nn.StateEncoder(LAYER, STEADY)(torch.zeros(4, 2), STEADY[0].usual), until=5)
    assert (out.cum_in[:3, 0] > 150).all() and out.origin_queue[0, 0] > 0


def test_untrained_forecasts_are_the_usual():
    window = RISING[1]
    assert nn.ReadingForecaster(RISING)(window.past, window.usual)[0].tolist() == pytest.approx(
        [120, 150]
    )
    # The second period has 100 s of the first interval, and 300 s of the second.
    demand = nn.DemandForecaster(LAYER, RISING)(window.past, window.usual)
    assert demand[0].tolist() == pytest.approx([0.4, (0.4 + 3 * 0.5) / 4])


def test_a_gap_is_filled_from_before_it():
    network, window = nn.ReadingForecaster(RISING), RISING[1]
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    gap, filled = (network(torch.tensor([[70, x]]), window.usual) for x in (torch.nan, 100))
    torch.testing.assert_close(gap, filled)
    assert not torch.allclose(filled, network(window.past, window.usual))


@pytest.mark.parametrize("size", [0.1, 30])
@pytest.mark.slow
def test_no_parameters_or_readings_make_an_input_impossible(size):
    torch.manual_seed(0)
    ends = torch.nn.ModuleList([nn.StateEncoder(LAYER, STEADY), nn.DemandForecaster(LAYER, STEADY)])
    for parameter in ends.parameters():
        torch.nn.init.normal_(parameter, std=size)
    past, _, usual, *_ = STEADY[:]
    past = (past * (3 * torch.randn_like(past)).exp()).where(torch.rand_like(past) > 0.3, torch.nan)
    past[0], usual[1] = torch.nan, torch.nan
    out = LAYER(state=ends[0](past, usual), demand=ends[1](past, usual))
    out.total_travel_time().log().sum().backward()
    assert all(x.grad is None or x.grad.isfinite().all() for x in ends.parameters())
    assert ends[0].flow.attention.grad.any() or size > 1


def test_the_encoder_follows_the_layer_and_does_not_own_it():
    layer = ut.TrafficLayer(LAYER.scenario, learn=["jam_density"])
    model = torch.nn.ModuleList([layer, nn.StateEncoder(layer, STEADY)])
    assert [name for name in model.state_dict() if "learned" in name] == ["0.learned.jam_density"]
    other = copy.deepcopy(model).double()
    other[0].learned["jam_density"].data -= 1
    state = other[1](STEADY[0].past, STEADY[0].usual)
    torch.testing.assert_close(state._past["entered"][2, 0], 1000 * other[0].jam_density[2])


def test_readings_that_do_not_suit_are_refused():
    with pytest.raises(ValueError, match=r"past must be a Window's, of shape \(..., 4, 2\); got"):
        nn.ReadingForecaster(STEADY)(STEADY[0].usual, STEADY[0].usual)
    speeds = ut.Windows(SPEEDS, past=600, future=600)
    for module in (nn.StateEncoder, nn.DemandForecaster):
        with pytest.raises(ValueError, match="no counts on links"):
            module(LAYER, speeds)
        with pytest.raises(ValueError, match="Unknown link 'upp'"):
            module(LAYER, ut.Windows(observed("count", ["upp"], 1), past=600, future=600))
    with pytest.raises(ValueError, match="Detector 'up' has no count on any day"):
        nn.ReadingForecaster(ut.Windows(observed("count", ["up"], np.nan), past=600, future=600))
    with pytest.raises(TypeError, match="history must be Windows"):
        nn.ReadingForecaster(SPEEDS)


def example(name):
    return runpy.run_path(str(EXAMPLES / name))


@pytest.mark.slow
def test_the_hybrid_foresees_what_a_closure_diverts():
    errors = example("../benchmarks/closure.py")["main"](["--quick"])["a lane closed"]
    flow = {name: row["count", 1800] for name, row in errors.items()}
    assert flow.pop("hybrid") < 0.8 * min(flow.values())


@pytest.mark.slow
def test_priors_improve_demand_and_capacities_together():
    errors = example("demand_and_capacity.py")["main"](["--quick"])
    start, found = errors["survey and map"], errors["priors"]
    assert found["demand"] < 0.7 * start["demand"] and found["capacity"] < 0.5 * start["capacity"]
    assert errors["no priors"]["capacity"] > start["capacity"]
