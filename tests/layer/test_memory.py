"""A run that cannot fit is refused before it allocates."""

import math

import pytest
import torch

import unsim_torch as ut
from problems import build, fork
from unsim_kernels.native import operations
from unsim_torch._core import memory_limits
from unsim_torch._layer import memory


def star(steps):
    links = [(f"l{i}", "hub", f"n{i}") for i in range(100)]
    return build(steps, links, [("hub", f"n{i}", 0, 10, 0.01) for i in range(100)], dt=1)


def test_fifo_history_and_its_adjoint_lead_the_estimate_in_jax():
    layer = ut.TrafficLayer(star(5000), backend="jax")
    history = 4 * 5000 * len(layer._plan.network.receiver) * 100
    assert history < layer.memory_estimate(gradient=False) < 1.3 * history
    assert 2 * history < layer.memory_estimate() < 2.6 * history
    assert layer.memory_estimate(batch=3) == 3 * layer.memory_estimate()
    mixed = ut.TrafficLayer(star(5000), composition="mixed", backend="jax")
    assert mixed.memory_estimate() < 0.6 * history


@pytest.mark.parametrize("composition", ["fifo", "mixed"])
def test_the_native_estimate_covers_the_tables_that_a_run_keeps(composition):
    layer = ut.TrafficLayer(star(5000), composition=composition, backend="native")
    plan = layer._plan
    blocks = len(plan.clock().route_step)
    shapes = operations.record_shapes(plan.settings, plan.network, blocks, 4, True)
    kept = 4 * sum(map(math.prod, shapes.values()))
    in_jax = ut.TrafficLayer(star(5000), backend="jax").memory_estimate()
    assert kept < layer.memory_estimate() < in_jax / 3


def test_tables_past_32_bit_addresses_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "total", lambda: 10**15)
    with pytest.raises(
        ValueError, match=r"10,000,000 steps .* address 2,147,483,647. Use a longer"
    ):
        ut.TrafficLayer(star(10**7))


def test_the_refusal_names_settings_that_fit(monkeypatch):
    layer = ut.TrafficLayer(star(5000), backend="jax")
    monkeypatch.setattr(memory_limits, "available", lambda: int(0.7 * layer.memory_estimate()))
    needed = f"{layer.memory_estimate() / 1e9:.1f} GB"
    with pytest.raises(MemoryError, match=f'{needed}.*composition="mixed".*no_grad.*dt=2'):
        layer(demand=layer.default("demand").requires_grad_())


def test_memory_that_is_being_freed_is_waited_for(monkeypatch):
    layer = ut.TrafficLayer(star(5000), backend="jax")
    plan, needed = layer._plan, layer.memory_estimate()
    readings = [needed, 0.6 * needed, 0.2 * needed]
    monkeypatch.setattr(memory_limits, "available", readings.pop)
    memory.require(
        memory.Work(plan.settings, plan.network, len(plan.demand_times), False, gradient=True)
    )
    assert readings == []


def test_a_huge_batch_is_refused():
    with pytest.raises(MemoryError, match="batch of 100,000,000"):
        ut.TrafficLayer(fork())(logit_scale=torch.tensor(0.1).expand(100_000_000))


def test_a_hopeless_clock_is_refused_when_the_layer_is_built():
    with pytest.raises(MemoryError, match="1,000,000,000,000 steps"):
        ut.TrafficLayer(build(1e9, [("l", "o", "d")], [("o", "d", 0, 10, 1)], dt=1e-3))
