import math

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import fork
from unsim_torch import losses, synthetic
from unsim_torch.fit import minimize
from unsim_torch.fit.solve.loop import seeded
from unsim_torch.io import Observations
from unsim_torch.nn import CountEncoder, FactorDemand, GravityDemand, LowRankDemand, MLPDemand

NETWORKS = [GravityDemand, LowRankDemand, MLPDemand]


@pytest.fixture(scope="module")
def city():
    return synthetic.city(3)


@pytest.fixture(scope="module")
def stranded():
    """The fork, with a third pair that has no path. Its first two use one period each."""
    scenario = fork()
    scenario.add_demand("A", "B", 0, 1000, 0)
    return ut.TrafficLayer(scenario)


def test_the_city_is_seeded_and_its_days_average_to_it(city):
    demand = city.scenario.demand_matrix()
    assert (len(city.scenario.links), demand.shape, city.features.shape) == (24, (72, 4), (9, 4))
    assert np.array_equal(synthetic.city(3).scenario.demand_matrix(), demand)
    assert not np.allclose(synthetic.city(3, seed=1).scenario.demand_matrix(), demand)
    assert np.allclose(synthetic.city(3, load=2).scenario.demand_matrix(), 2 * demand)
    assert np.allclose(city.days(5000).mean(0), demand, rtol=0.03)
    exact = city.survey(level=0.5, error=0).demand_matrix()
    assert np.allclose(exact, 0.5 * demand.mean(1, keepdims=True))
    counted, others = city.detectors(0.25)
    assert (len(counted), sorted(counted + others)) == (6, sorted(city.scenario.links))
    with pytest.raises(ValueError, match="size"):
        synthetic.city(1000)


def test_factors_scale_the_entries_that_share_them(city):
    model = FactorDemand(ut.TrafficLayer(city.scenario).double(), batch=[2])
    with torch.no_grad():
        model.scores[1, model.positions("origin")][2] = 1
        model.scores[1, model.positions("period")][3] = -2
        model.scores += model.scores_for(3)
    expected = 3 * np.stack([city.scenario.demand_matrix()] * 2)
    expected[1, [origin == "3" for origin, _ in city.scenario.od_pairs]] *= math.exp(0.3)
    expected[1, :, 3] *= math.exp(-1)
    assert np.allclose(model().detach(), expected, rtol=1e-12)
    assert model.penalty().tolist() == pytest.approx([math.log(3) ** 2, math.log(3) ** 2 + 5])


def test_a_zero_in_the_prior_can_grow_but_not_without_a_path(stranded):
    model = FactorDemand(stranded, [[0.4, 0], [0, 0], [0, 0]])
    assert torch.allclose(model(), torch.tensor([[0.4, 0], [0, 0.01], [0, 0]]))
    with torch.no_grad():
        model.scores[model.positions("blank")] = 4
    assert torch.allclose(model(), torch.tensor([[0.4, 0], [0, 0.4], [0, 0]]), rtol=1e-3)
    with pytest.raises(ValueError, match=r"\('A', 'B'\), which has no path"):
        FactorDemand(stranded, torch.ones(3, 2))
    with pytest.raises(ValueError, match="Did you mean 'origin'"):
        FactorDemand(stranded, spreads={"origins": 1})


@pytest.mark.parametrize("network", NETWORKS)
def test_networks_give_demand_only_where_it_can_be(stranded, network):
    features = torch.tensor([[1.0, 7], [math.nan, 7], [2, 7], [4, 7]])  # "m" is no zone
    model = network(stranded, features)
    assert (model() > 0).tolist() == [[True, False], [False, True], [False, False]]
    model().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert torch.allclose(model(features.expand(5, 4, 2))[3], model())
    with pytest.raises(ValueError, match=r"shape \(4, F\)"):
        network(stranded, features[:3])
    with pytest.raises(ValueError, match="Feature 0 of zone 'A'"):
        model(features.flip(0))


@pytest.mark.parametrize("network", NETWORKS)
def test_networks_can_express_the_citys_demand(city, network):
    layer = ut.TrafficLayer(city.survey())
    truth = city.scenario.demand_matrix()
    with seeded(0):
        model = network(layer, city.features)
    assert losses.relative_rmse(model(), truth) > 0.6
    minimize(lambda: losses.squared_error(model(), truth), model, steps=150, lr=0.03)
    assert losses.relative_rmse(model(), truth) < 0.2


def test_gravity_falls_with_free_flow_time(city):
    scenario = city.scenario
    model = GravityDemand(ut.TrafficLayer(scenario), torch.ones(9, 1))
    near, far = (model()[scenario.od_index(1, destination), 0] for destination in (2, 3))
    further = scenario.link("2-3").length / 16
    assert (far / near).item() == pytest.approx((-model.deterrence * further).exp().item(), 1e-5)


def test_the_encoder_reads_rows_by_name_and_ignores_gaps(stranded):
    history = Observations(["a", "b"], [0, 0], [900, 900], [[100, 50], [300, math.nan]])
    encoder = CountEncoder(stranded, history)
    assert torch.equal(encoder(history), stranded.default("demand").expand(2, 3, 2))
    with seeded(0):
        torch.nn.init.normal_(encoder.linear.weight)
    counts = torch.tensor([120, math.nan], requires_grad=True)
    demand = encoder(counts)
    assert demand[0, 0].item() != pytest.approx(0.4)
    assert torch.allclose(demand, encoder(Observations(["a"], [0], [900], [120]))[0])
    swapped = Observations(["b", "a"], [0, 0], [900, 900], [70, 120])
    assert torch.allclose(encoder(swapped)[0], encoder(torch.tensor([120.0, 70])))
    demand.sum().backward()
    assert counts.grad[1] == 0 != counts.grad[0]
    assert all(parameter.grad.isfinite().all() for parameter in encoder.parameters())
    with pytest.raises(ValueError, match="link 'trunk' over 0-900 s"):
        encoder(Observations(["trunk"], [0], [900], [1]))
