import math

import numpy as np
import pytest
import torch
from scipy import special

import unsim_torch as ut
from problems import fork
from unsim_torch import losses
from unsim_torch.io import Observations, ProbeTrips

NAN = math.nan


@pytest.fixture(scope="module")
def layer():
    return ut.TrafficLayer(fork())


def test_squared_error_by_hand():
    predicted, observed = torch.tensor([1.0, 5, 9]), [2, NAN, 6]
    assert losses.squared_error(predicted, observed).item() == pytest.approx((1 + 9) / 2 / 4**2)
    weighted = losses.squared_error(predicted, observed, [3, NAN, 1])
    assert weighted.item() == pytest.approx((3 + 9) / 4 / 3**2)
    assert losses.relative_rmse(predicted, observed) == pytest.approx(5**0.5 / 4)


def test_poisson_deviance_against_scipy():
    predicted, observed = np.array([0.0, 3, 40, 7]), np.array([2.0, 0, 55, 7])
    expected = 2 * special.kl_div(observed + 0.5, predicted + 0.5).mean() / observed.mean()
    assert losses.poisson_deviance(torch.tensor(predicted), observed).item() == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("loss", [losses.squared_error, losses.poisson_deviance, losses.prior_loss])
def test_a_gap_is_the_same_as_no_row(loss):
    full = torch.tensor([0.0, NAN, 9, math.inf], requires_grad=True)
    part = torch.tensor([0.0, 9], requires_grad=True)
    with_gaps, without = loss(full, [2, NAN, 0, NAN]), loss(part, [2, 0])
    (with_gaps + without).backward()
    assert with_gaps.item() == pytest.approx(without.item())
    assert full.grad.tolist() == pytest.approx([part.grad[0].item(), 0, part.grad[1].item(), 0])
    assert part.grad[0] < 0 < part.grad[1]
    empty = loss(full, [NAN] * 4)
    assert empty == 0
    assert torch.autograd.grad(empty, full)[0].tolist() == [0] * 4


@pytest.mark.parametrize("loss", [losses.squared_error, losses.poisson_deviance, losses.prior_loss])
def test_losses_do_not_depend_on_the_scale(loss):
    a, b = torch.tensor([1e4, 3e4]).double(), torch.tensor([2e4, 2.5e4]).double()
    assert loss(1000 * a, 1000 * b).item() == pytest.approx(loss(a, b).item(), rel=1e-4)


def test_prior_and_smoothness_by_hand():
    value = torch.tensor([[0.0, 2, 4]])
    expected = (math.log(0.1 / 1.1) ** 2 + math.log(2.1 / 1.1) ** 2 + math.log(4.1 / 1.1) ** 2) / 3
    assert losses.prior_loss(value, 1.0).item() == pytest.approx(expected)
    assert losses.smoothness_loss(value).item() == pytest.approx(4 / (20 / 3))
    assert losses.smoothness_loss(value, order=2) == 0
    assert losses.smoothness_loss(value, dim=0) == losses.smoothness_loss(0 * value) == 0


def test_count_loss_and_its_gradient(layer):
    # 200 vehicles enter "a", and each veh/s of its pair's first period adds 500.
    counts = Observations(["a", "b"], [0, 0], [2000, 2000], [[150, NAN], [250, 200]])
    demand = layer.default("demand").requires_grad_()
    result = layer(demand=demand)
    assert losses.count_loss(result, counts).item() == pytest.approx(2 / 3 / 16, rel=1e-4)
    first_day = losses.count_loss(result, counts, days=[0])
    first_day.backward()
    assert first_day.item() == pytest.approx(1 / 9, rel=1e-4)
    assert demand.grad[0, 0].item() == pytest.approx(2 * 50 * 500 / 150**2, rel=1e-4)
    poisson = losses.count_loss(result, counts, "poisson", days=[0])
    assert poisson.item() == pytest.approx(2 * special.kl_div(150.5, 200.5) / 150, rel=1e-4)


def test_speed_and_probe_losses_match_days_with_the_batch(layer):
    result = layer(free_flow_speed=torch.tensor([[20.0], [10.0]]).expand(2, 3))
    speeds = Observations(["trunk"], [200], [400], [[20], [12]], kind="speed")
    assert losses.speed_loss(result, speeds).item() == pytest.approx(4 / 2 / 16**2, rel=1e-3)
    trips = (["o"] * 3, ["A", "B", "A"], [100, 600, 200], [100, 200, 130])
    probes = ProbeTrips(*trips, day=["mon", "tue", "mon"])
    expected = 30**2 / 3 / (430 / 3) ** 2
    assert losses.probe_loss(result, probes).item() == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="3 days"):
        losses.probe_loss(result, ProbeTrips(*trips, day=[1, 2, 3]))
    with pytest.raises(ValueError, match="are speeds"):
        losses.count_loss(result, speeds)
    with pytest.raises(ValueError, match="last batch axis of the run must be the days"):
        losses.count_loss(result, Observations(["a"], [0], [9], [[1], [2], [3]]))


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match="weight"):
        losses.squared_error(torch.ones(2), [1, 2], [1, -1])
