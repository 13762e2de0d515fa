"""learn=[...]: parameters that start at the scenario's values and stay physical."""

import itertools

import pytest
import torch

import unsim_torch as ut
from torch_case import DEMANDS, LINKS, close, differences, loss_of, make_layer, point, scenario
from unsim_torch._layer import inputs
from unsim_torch._layer.checks import check_values
from unsim_torch._layer.input_table import INPUTS

DIAGRAMS = [
    names
    for count in (1, 2, 3)
    for names in itertools.combinations(inputs.TRIANGLE, count)
    if set(names) != {"capacity", "jam_density", "wave_speed"}
]
OTHERS = [name for name in inputs.AXES if name not in inputs.TRIANGLE]
CHOICES = [*DIAGRAMS, *((name,) for name in OTHERS), ("toll", "free_flow_speed")]


def awkward_layer(names, dtype):
    """With a subsidy, a diagram close to its limit, a pair at zero and a pair with no path."""
    links = [
        ("fast", "o", "m", {"length": 400, "toll": -18}),
        ("slow", "o", "m", {"capacity": 3.9999, "outflow_capacity": 0}),
        *LINKS[2:],
    ]
    demands = [*DEMANDS[:3], ("A", "B", 0, 93, 0)]
    if "turning_fraction" in names:
        return ut.TrafficLayer(scenario(), ut.FixedTurns(), learn=names).to(dtype)
    s, routing = scenario(links, demands), ut.GivenRoutes() if "route_demand" in names else None
    if any(INPUTS[name].needs for name in names):
        s.add_signal("m", [ut.Phase(30, ["fast"]), ut.Phase(20, ["slow"])])
    return ut.TrafficLayer(s, routing, learn=names).to(dtype)


@pytest.mark.parametrize("names", CHOICES, ids="+".join)
def test_parameters_start_at_the_scenario_s_values(names):
    layer = awkward_layer(names, torch.float64)
    assert {name for name, _ in layer.named_parameters()} == {f"learned.{n}" for n in names}
    for name in {*names, *inputs.TRIANGLE}:
        torch.testing.assert_close(layer.value(name), layer.default(name), rtol=1e-10, atol=0)
    for name in names:
        assert torch.equal(getattr(layer, name), layer.value(name))
        assert getattr(layer, name).requires_grad


@pytest.mark.filterwarnings("ignore:.*shorter than one step")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("names", CHOICES, ids="+".join)
def test_any_step_stays_physical(names, dtype):
    layer, generator = awkward_layer(names, dtype), torch.Generator().manual_seed(0)
    for size in [0.1, 3, 100, 1e12, 1e38, torch.inf] * 3:
        for parameter in layer.parameters():
            parameter.data = size * torch.randn(parameter.shape, generator=generator, dtype=dtype)
        values = {name: layer.value(name) for name in (*inputs.TRIANGLE[:3], *names)}
        assert all(value.isfinite().all() for value in values.values())
        speed, capacity, jam = (values[name] for name in inputs.TRIANGLE[:3])
        assert ((capacity > 0) & (capacity < speed * jam)).all()
        check_values(layer._plan, values)  # what `forward` would refuse


@pytest.mark.parametrize("rate", [10, 1e6])
def test_the_layer_runs_after_wild_steps(rate):
    layer = make_layer(learn=["demand", "capacity"])
    optimizer = torch.optim.SGD(layer.parameters(), rate)
    for _ in range(4):
        optimizer.zero_grad()
        out = layer()
        volume = layer.demand.sum(0) @ torch.tensor([93.0, 94.0]).double()
        close(out.arrived[:, -1].sum() + out.unfinished(), volume, 1e-9)
        out.total_travel_time().log().backward()
        optimizer.step()


def test_gradients_by_the_parameters():
    layer = make_layer(learn=["demand", "capacity"])

    def loss(raw):
        parameters = {"learned.demand": raw[:4].view(2, 2), "learned.capacity": raw[4:]}
        return loss_of(torch.func.functional_call(layer, parameters, ()))

    raw = 0.05 * point().cos()
    close(torch.func.grad(loss)(raw), differences(loss, raw), 1e-7)


def test_a_zero_demand_can_be_learned():
    layer = awkward_layer(["demand"], torch.float64)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    (-layer.demand.sum()).backward()
    optimizer.step()
    assert layer.demand[1, 1] > 0.01
    assert not layer.demand[2].any()  # but not where there is no path


def test_lbfgs_recovers_capacities_and_demand():
    truth = make_layer(learn=["demand", "capacity"])
    truth.learned["capacity"].data[2:] = torch.tensor([-0.1, 0.06])
    truth.learned["demand"].data[:] = torch.tensor([[0.1, -0.05], [0.08, 0.04]])
    with torch.no_grad():
        observed = truth()

    layer = make_layer(learn=["demand", "capacity"])
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        out = layer()
        errors = torch.cat([out.cum_in - observed.cum_in, out.cum_out - observed.cum_out])
        loss = errors.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    close(layer.capacity[2:], truth.capacity[2:], 1e-4)
    close(layer.demand, truth.demand, 1e-4)


def test_a_passed_input_replaces_the_learned_one():
    layer = make_layer(learn=["demand", "capacity"])
    capacity = (point()[4:] * 0.9).requires_grad_()
    out = layer(capacity=capacity)
    loss_of(out).backward()
    close(out.cum_in, make_layer()(capacity=capacity.detach()).cum_in)
    assert layer.learned["capacity"].grad is None


def test_only_learned_inputs_are_attributes():
    layer = make_layer(learn="capacity")
    assert not hasattr(layer, "demand")
    with pytest.raises(AttributeError, match="capacity is learned"):
        layer.capacity = torch.ones(4)
