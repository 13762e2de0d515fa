"""Threads, batches and repeated passes of the native kernels. CI also runs these sanitized."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import unsim_torch as ut
from backends import CASES, SMOOTH, errors_above, outputs_and_gradients
from problems import merge
from reference.networks import (
    draw_inputs,
    short_links_expected,
    with_concave_diagrams,
    with_spillback,
)
from unsim_kernels.native import sources

pytestmark = [short_links_expected, pytest.mark.filterwarnings("ignore:The gradient grew")]


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def grid(side=12):
    """Large enough for loading and routing to be shared between threads, and congested."""
    random, s = np.random.default_rng(0), ut.Scenario(duration=600, dt=10)
    for node in range(side * side):
        s.add_node(node)
    for node in range(side * side):
        for other in [node + 1] * (node % side < side - 1) + [node + side]:
            for ends in ((node, other), (other, node)) * (other < side * side):
                s.add_link("{}-{}".format(*ends), *ends, length=random.uniform(210, 500))
    for origin, destination in enumerate(random.permutation(side * side)[:70]):
        if origin != destination:
            s.add_demand(origin, destination, 0, 300, 0.6)
    return s


@pytest.mark.parametrize("composition", ["fifo", "mixed"])
def test_the_number_of_threads_changes_no_bit(composition):
    layer = ut.TrafficLayer(grid(), SMOOTH, composition=composition, backend="native")
    inputs = {name: layer.default(name) for name in ("demand", "toll", "logit_scale")}
    shared = outputs_and_gradients(layer, inputs)
    torch.set_num_threads(1)
    assert errors_above(0, shared, outputs_and_gradients(layer, inputs)) == {}
    assert shared["origin_queue"].max() > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The equilibrium has not converged")
def test_nor_does_it_at_an_equilibrium():
    s = grid()
    s.ban_turn("13-14", "14-15")
    layer = ut.TrafficLayer(s, ut.Equilibrium(iterations=3), backend="native")
    inputs = {name: layer.default(name) for name in ("demand", "toll")}
    shared = outputs_and_gradients(layer, inputs)
    torch.set_num_threads(1)
    assert errors_above(0, shared, outputs_and_gradients(layer, inputs)) == {}
    assert shared["by toll"].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit", "loop-free, mixed", "fixed turns", "resumed"])
def test_a_batch_gives_what_its_runs_give_alone(name):
    layer, _, inputs = CASES[name].draw(3)
    demands = inputs["demand"] * torch.tensor([0.5, 1, 2])[:, None, None]
    together = outputs_and_gradients(layer, inputs | {"demand": demands}, CASES[name].cuts)
    alone = [
        outputs_and_gradients(layer, inputs | {"demand": q}, CASES[name].cuts) for q in demands
    ]
    expected = {key: torch.stack([run[key] for run in alone]) for key in together}
    shared = [key for key in together if key.startswith("by ") and key != "by demand"]
    expected |= {key: expected[key].sum(0) for key in shared}
    assert errors_above(1e-9, together, expected) == {}


@pytest.mark.parametrize("concave", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("limits_nodes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_runs_that_share_vector_lanes_give_what_they_give_alone(concave, dtype, limits_nodes):
    layer, _, _ = CASES["fixed turns"].draw(0)
    layer, runs = layer.to(dtype), []
    for seed in range(11):
        inputs = with_spillback(draw_inputs(layer, np.random.default_rng(seed), 0.08 * seed), seed)
        inputs = with_concave_diagrams(inputs, seed) if concave else inputs
        if concave:
            inputs["density"], inputs["flow"], apex = inputs.pop("diagram")
        runs.append({k: x.to(dtype) for k, x in inputs.items() if limits_nodes or "node" not in k})

    def run(inputs):
        inputs = dict(inputs)
        if concave:
            inputs["diagram"] = ut.Diagram(inputs.pop("density"), inputs.pop("flow"), apex)
        return outputs_and_gradients(layer, inputs)

    together = run({name: torch.stack([x[name] for x in runs]) for name in runs[0]})
    for number, inputs in enumerate(runs):
        own = {name: x[number] for name, x in together.items()}
        assert errors_above(1e4 * torch.finfo(dtype).eps, own, run(inputs)) == {}
    assert together["origin_queue"].max() > 1 and together["by merge_priority"].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "free flow, concave"])
def test_float32_follows_float64_where_traffic_is_light(name):
    layer, _, inputs = CASES[name].draw(2)
    inputs = {key: x for key, x in inputs.items() if not key.endswith("_capacity")}
    inputs["demand"] = 0.1 * inputs["demand"]
    double = outputs_and_gradients(layer, inputs)
    single = {key: x.float() for key, x in inputs.items() if key != "diagram"}
    if "diagram" in inputs:
        single["diagram"] = ut.Diagram(*(x.float() for x in inputs["diagram"][:2]), 2)
    found = outputs_and_gradients(layer.float(), single)
    assert found["cum_in"].dtype == torch.float32
    assert errors_above(1e-3, found, double) == {}


def test_a_graph_serves_any_number_of_backward_passes():
    layer = ut.TrafficLayer(merge(), backend="native").double()
    demand = layer.default("demand").requires_grad_()
    result = layer(demand=demand)
    losses = [result.total_travel_time(), result.arrived.square().sum()]
    first, other, again = (
        torch.autograd.grad(losses[k], demand, retain_graph=True)[0] for k in (0, 1, 0)
    )
    assert torch.equal(first, again) and first.abs().min() > 0
    both = torch.autograd.grad(sum(losses), demand)[0]
    torch.testing.assert_close(both, first + other, rtol=1e-12, atol=0)


@pytest.mark.slow
def test_the_library_for_older_cpus_agrees(tmp_path):
    (tmp_path / "baseline.so").symlink_to(sources.library_folder() / "baseline.so")
    script = (
        "import sys, torch; from backends import *; layer, _, inputs = CASES['smooth'].draw(0); "
        "torch.save(outputs_and_gradients(layer, inputs), sys.argv[1])"
    )
    settings = {"UNSIM_TORCH_LIBRARY": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script, str(tmp_path / "found.pt")]
    subprocess.run(command, env=os.environ | settings, check=True)
    layer, _, inputs = CASES["smooth"].draw(0)
    expected = outputs_and_gradients(layer, inputs)
    assert errors_above(1e-9, torch.load(tmp_path / "found.pt"), expected) == {}
