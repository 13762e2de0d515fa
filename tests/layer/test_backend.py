"""Which backend runs, what it refuses, and the wait for the compiler."""

import io
import pickle
import time
import warnings
from dataclasses import dataclass

import pytest
import torch

import unsim_torch as ut
from problems import bottleneck, build
from unsim_kernels.native import library
from unsim_kernels.rules import RULES
from unsim_torch._core import compiling
from unsim_torch._layer import backend
from unsim_torch.fit.solve.checkpoint import fingerprint


def test_the_repr_says_which_runs_and_a_checkpoint_does_not_care():
    layers = [ut.TrafficLayer(bottleneck(), backend=name) for name in ("auto", "native", "jax")]
    layers.append(pickle.loads(pickle.dumps(layers[-1])))
    shown = [repr(layer).split("backend=")[1] for layer in layers]
    assert shown == ["'native')", "'native')", "'jax')", "'jax')"]
    assert len(set(map(fingerprint, layers))) == 1
    assert "backend='jax'" in repr(layers[0].to("meta"))
    with pytest.raises(ValueError, match=r"Unknown backend 'nativ'\. Did you mean 'native'"):
        ut.TrafficLayer(bottleneck(), backend="nativ")


def test_native_refuses_forward_mode_and_second_derivatives():
    layer = ut.TrafficLayer(bottleneck(), backend="native")

    def total(demand):
        return layer(demand=demand).total_travel_time()

    demand = layer.default("demand").requires_grad_()
    with pytest.raises(RuntimeError, match=r'no forward mode.*backend="auto"'):
        torch.func.jvp(total, (demand,), (torch.ones_like(demand),))
    (slope,) = torch.autograd.grad(total(demand), demand, create_graph=True)
    with pytest.raises(RuntimeError, match="beyond the first"):
        slope.sum().backward()


def test_a_rule_with_shares_of_its_own_runs_in_jax(monkeypatch):
    @dataclass(frozen=True)
    class Even(ut.LogitDUO):
        def shares(self, choice):
            return choice.usable / choice.usable.sum(-2, keepdims=True).clip(1)

    monkeypatch.setitem(RULES, "even", Even)
    assert "backend='jax'" in repr(ut.TrafficLayer(bottleneck(), Even()))
    with pytest.raises(RuntimeError, match="do not know the shares of Even"):
        ut.TrafficLayer(bottleneck(), Even(), backend="native")


def test_a_missing_library_is_said_once(monkeypatch):
    monkeypatch.setattr(library, "missing", lambda: "there is no compiler")
    backend._say_once.cache_clear()
    with pytest.raises(RuntimeError, match="since there is no compiler"):
        ut.TrafficLayer(bottleneck(), backend="native")
    with pytest.warns(ut.TrafficWarning, match="without its native kernels: there is no compiler"):
        assert ut.TrafficLayer(bottleneck())().completed_trips() == pytest.approx(1000)
    with warnings.catch_warnings(action="error"):
        ut.TrafficLayer(bottleneck())()


def test_a_long_compile_is_announced_and_a_later_call_is_not(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "PATIENCE", 0)
    layer = ut.TrafficLayer(build(1235, [("l", "o", "d")], [("o", "d", 0, 100, 0.1)]))
    layer()
    layer()
    assert [record.message[:23] for record in caplog.records] == ["Compiling the simulator"]


def test_a_progress_bar_leaves_the_compiler_out(monkeypatch):
    clock = [time.time()]
    for name in ("time", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock[0])
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    with compiling.Progress(total=10, file=io.StringIO()) as bar:
        compiling.begin()
        clock[0] += 60
        compiling.end()
        clock[0] += 2
        bar.update()
        assert bar.format_dict["elapsed"] == pytest.approx(2, abs=1e-3)
        assert bar.format_dict["rate"] == pytest.approx(0.5, abs=1e-3)
