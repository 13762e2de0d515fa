"""float32 against float64 over a whole day, in which cumulative counts grow large."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build

HOUR = (np.arange(288) + 0.5) / 12
DEMANDS = {
    "steady": np.full(288, 1.7137),
    "varying": 1.2 + 0.5 * np.sin(HOUR),
    "two jams": 0.8
    + 1.3 * (np.exp(-(((HOUR - 8) / 2.5) ** 4)) + np.exp(-(((HOUR - 18) / 3) ** 4))),
    "jammed all day": np.full(288, 2.1),
}


def corridor(dt=10, width=1):
    """7 km of motorway for 24 hours. At `width` 1 it has four lanes, and a neck of 1.9 veh/s."""
    road = {"free_flow_speed": 29, "jam_density": 0.55 * width}
    links = [
        (i, i, i + 1, road | {"length": 530 + 37 * i, "capacity": (1.9 if i == 7 else 2.2) * width})
        for i in range(10)
    ]
    s = build(86400, links, [(0, 10, 0, 86400, 1.0)], dt)
    s.demand_times = np.arange(289) * 300
    return s


def worst_count_error(scenario, routing, demand):
    """Over all links and 5-minute intervals (veh)."""
    layer, demand = ut.TrafficLayer(scenario, routing), torch.tensor(demand[None]).float()
    single, double = (layer(demand=q).link_counts(300) for q in (demand, demand.double()))
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    return float((single - double).abs().max())


@pytest.mark.parametrize("routing", [ut.FixedTurns(), ut.LogitDUO()], ids=["fixed", "logit"])
@pytest.mark.parametrize("demand", DEMANDS)
def test_five_minute_counts_agree_within_a_tenth_of_a_vehicle(routing, demand):
    """The neck passes 19 vehicles a step, which float32 adds exactly."""
    assert worst_count_error(corridor(), routing, DEMANDS[demand]) < 0.1


def test_counts_past_the_limit_bring_a_warning():
    with pytest.warns(ut.TrafficWarning, match="float32"):
        error = worst_count_error(corridor(width=4), ut.FixedTurns(), 4 * DEMANDS["steady"])
    assert 0.1 < error < 0.5


@pytest.mark.parametrize("routing", [ut.FixedTurns(), ut.LogitDUO()], ids=["fixed", "logit"])
def test_hours_in_a_queue_are_as_precise(routing):
    """Here a step's capacity is no round number, so a plain sum would drift."""
    assert worst_count_error(corridor(width=1.5), routing, 1.5 * DEMANDS["two jams"]) < 0.1


def test_shorter_steps_lower_the_limit():
    with pytest.warns(ut.TrafficWarning, match="float32"):
        error = worst_count_error(corridor(dt=2), ut.FixedTurns(), DEMANDS["jammed all day"])
    assert 0.1 < error < 0.5
