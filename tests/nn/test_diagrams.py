import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import problems
import unsim_torch as ut
from unsim_torch._layer.checks import _check_concave
from unsim_torch.fit.diagram import fit_diagram
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram, link_features

LAYER = ut.TrafficLayer(problems.two_routes())
SCENARIO = LAYER.scenario


def test_an_untrained_triangle_is_the_scenarios():
    diagram = TriangularDiagram(SCENARIO, 4)(link_features(SCENARIO))
    for name in ("free_flow_speed", "capacity", "jam_density"):
        torch.testing.assert_close(getattr(diagram, name), LAYER.default(name))


def test_an_untrained_polygon_keeps_speed_capacity_and_mean_wave_speed():
    diagram = ConcaveDiagram(SCENARIO, pieces=(4, 3))()
    assert diagram.flow.shape == (4, 7) and diagram.apex == 3
    torch.testing.assert_close(diagram.free_flow_speed, LAYER.default("free_flow_speed"))
    torch.testing.assert_close(diagram.capacity, LAYER.default("capacity"))
    wave = diagram.capacity / (diagram.jam_density - diagram.density[:, 3])
    torch.testing.assert_close(wave, LAYER.default("wave_speed"))


@settings(max_examples=150)
@given(
    pieces=st.tuples(st.integers(1, 8), st.integers(1, 8)),
    size=st.sampled_from([0.3, 3.0, 1e3, 1e30]),
    spread=st.sampled_from([1.5, 4.0, 100.0]),
    hidden=st.sampled_from([(), (5,), (5, 3)]),
    seed=st.integers(0, 1000),
)
def test_any_parameters_give_a_diagram_that_the_layer_accepts(pieces, size, spread, hidden, seed):
    torch.manual_seed(seed)
    module = ConcaveDiagram(SCENARIO, 3, hidden, pieces=pieces, spread=spread)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.normal_(std=size)
        diagram = module(torch.randn(50, 4, 3))
    assert diagram.flow.dtype == torch.float32 and diagram.density.isfinite().all()
    _check_concave(LAYER._plan, diagram)
    assert (diagram.slopes.diff() < 0).all() and (diagram.flow[..., -1] == 0).all()
    ratio = diagram.capacity / LAYER.default("capacity")
    assert ratio.log().abs().max() <= torch.tensor(spread).log() + 1e-5


def test_gradients_match_finite_differences():
    torch.manual_seed(0)
    module = ConcaveDiagram(SCENARIO, 2).double()
    torch.nn.init.normal_(module.weight, std=0.3)
    features = torch.randn(4, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: module(x)[:2], features)


def test_what_was_learned_carries_over_to_other_links():
    module, other = TriangularDiagram(SCENARIO), problems.merge()
    with torch.no_grad():
        module.bias[1] = 0.2
    factor = module().capacity[0] / 0.8
    assert factor > 1.2
    torch.testing.assert_close(module(base=other).capacity, factor * torch.full((3,), 0.8))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ConcaveDiagram(SCENARIO, pieces=(0, 2)), "pieces must be"),
        (lambda: ConcaveDiagram(SCENARIO, spread=1), "spread must be"),
        (lambda: TriangularDiagram(SCENARIO, 2)(), r"shape \(4, 2\)"),
        (lambda: TriangularDiagram(SCENARIO, 2)(torch.zeros(3, 2)), r"got \(3, 2\)"),
        (lambda: TriangularDiagram(SCENARIO, 1)(torch.zeros(4, 1) / 0), "Feature 0 of link 0"),
        (lambda: TriangularDiagram(ut.Diagram.triangle(*torch.ones(3))), "below speed times"),
        (lambda: fit_diagram([0.1, 0.2], [0.1]), r"both be \(points,\)"),
        (lambda: fit_diagram([0.1, -0.2], [0.1, 0.1]), "Point 1"),
        (lambda: fit_diagram([10, 20, 30], [600, 1200, 1500]), "Convert to veh/m"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_points_on_a_polygon_give_it_back():
    truth = ut.Diagram(torch.tensor([[0.012, 0.03, 0.15]]), torch.tensor([[0.36, 0.6, 0.0]]), 1)
    density = torch.linspace(0, 0.14, 200)
    flow = truth.flow_at(density[None])[0]
    flow[::7] = torch.nan
    fitted, _ = fit_diagram(density, flow, pieces=(2, 1))
    torch.testing.assert_close(fitted.density, truth.density, rtol=0.01, atol=0)
    torch.testing.assert_close(fitted.flow, truth.flow, rtol=0.01, atol=0)
