"""What a GPU needs, as far as mocks and the compiler's front end can show it without one."""

import contextlib
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import torch

import unsim_torch as ut
from backends import CASES
from reference.networks import short_links_expected
from torch_case import make_layer
from unsim_torch._bridge import exchange, programs
from unsim_torch._core.memory_limits import as_memory_error


class OnSecondGpu:
    """A slice of a tensor there, which like torch's can be exported only from its own device."""

    is_cpu, is_cuda, device = False, True, torch.device("cuda:1")

    def __init__(self, address):
        self.data_ptr = lambda: address
        self.detach = self.resolve_neg = self.contiguous = lambda: self
        self.clone = lambda: OnSecondGpu(1024)


@pytest.mark.parametrize(("address", "exported"), [(512, 512), (516, 1024)])
def test_a_tensor_is_exported_from_its_own_device_and_aligned(monkeypatch, address, exported):
    current = [torch.device("cuda:0")]

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(jax.dlpack, "from_dlpack", lambda x: (current[-1], x.data_ptr()))
    assert exchange.to_jax(OnSecondGpu(address)) == (OnSecondGpu.device, exported)
    assert current == [torch.device("cuda:0")]


def test_a_rank_that_sees_one_gpu_finds_it_by_its_number(monkeypatch):
    third = SimpleNamespace(local_hardware_id=2)
    monkeypatch.setattr(jax, "local_devices", lambda backend: [third])
    find = exchange.jax_device.__wrapped__
    assert find(torch.device("cuda:2")) is third
    with pytest.raises(RuntimeError, match="on cuda:0, which the installed JAX cannot use"):
        find(torch.device("cuda:0"))


@pytest.mark.parametrize(("allocator", "on_gpu"), [("", True), (" GPU_0_bfc", False)])
def test_a_full_gpu_raises_the_class_that_torch_does(allocator, on_gpu):
    text = f"RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9000 bytes.{allocator}"
    with (
        pytest.raises(torch.OutOfMemoryError, match="smaller batch") as caught,
        as_memory_error(on_gpu),
    ):
        raise jax.errors.JaxRuntimeError(text)
    assert "this process may use" not in str(caught.value)


@pytest.mark.slow
@short_links_expected
@pytest.mark.parametrize("work", ["whole", "step", "junctions, given routes"])
def test_the_value_and_its_gradient_lower_for_cuda(monkeypatch, work):
    class Caught(Exception):
        pass

    def catch(*arguments):
        raise Caught(*arguments)

    if work in CASES:
        _, layer, inputs = CASES[work].draw(0)
    else:
        layer = make_layer(ut.SmoothDUO(), backend="jax")
        inputs = {name: layer.default(name) for name in ("demand", "capacity", "toll")}
    inputs = {name: x.requires_grad_() for name, x in inputs.items()}
    monkeypatch.setattr(programs, "compiled", lambda _: catch)
    with pytest.raises(Caught) as caught:
        layer.step(None, 60, **inputs) if work == "step" else layer(**inputs)
    program, fixed, arrays = caught.value.args

    def both(fixed, arrays):
        if not program.wanted:  # A short step keeps no tape, so its gradient simulates again.
            outputs, _ = programs.record(program, fixed, arrays)
            again = program._replace(wanted=frozenset(inputs))
            return outputs, programs.derive(again, fixed, arrays, outputs)
        outputs, saved = programs.record(program, fixed, arrays)
        shapes = tuple((name, x.shape) for name, x in outputs.items())
        return outputs, programs.pull(programs.Pull(shapes, False, False), fixed, saved, outputs)

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(both), platforms=["cuda"])(fixed, arrays)
    gradients = exported.out_tree.unflatten(exported.out_avals)[1]
    assert exported.platforms == ("cuda",) and "unsim_load" not in exported.mlir_module()
    assert all(gradients[name].shape == np.shape(arrays[name]) for name in inputs)
