"""torch.compile and torch.export see the layer as one operator."""

import shutil

import pytest
import torch
from torch import nn

from torch_case import close, gradient, loss_of, make_layer, point, points, unpack
from unsim_torch._bridge import engine


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.02, dtype=torch.float64))
        self.traffic = make_layer(learn="capacity")

    def forward(self, demand):
        out = self.traffic(demand=demand * self.scale.exp())
        return loss_of(out) + self.traffic.capacity.sum()


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def value_and_gradients(model, x):
    value = model(unpack(x)["demand"])
    grads = torch.autograd.grad(value.sum(), list(model.parameters()))
    return torch.cat([part.flatten() for part in (value, *grads)])


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_no_graph_break_and_the_same_results(backend):
    model = Model()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    close(value_and_gradients(compiled, point()), value_and_gradients(model, point()))
    with torch.compiler.set_stance("fail_on_recompile"):
        other = point() * 1.05
        close(value_and_gradients(compiled, other), value_and_gradients(model, other))
    close(value_and_gradients(compiled, points()), value_and_gradients(model, points()))


@pytest.mark.skipif(not shutil.which("g++"), reason="the default backend needs a C++ compiler")
def test_the_default_backend_keeps_the_tape_until_backward():
    layer, before = make_layer(), set(engine._tapes)

    def entered(demand, capacity):
        return layer(demand=demand, capacity=capacity).cum_in

    inputs = {name: value.clone().requires_grad_() for name, value in unpack(point()).items()}
    curves = torch.compile(entered, fullgraph=True)(**inputs)
    assert len(set(engine._tapes) - before) == 1
    curves.square().sum().backward()
    assert set(engine._tapes) <= before
    found = torch.cat([value.grad.flatten() for value in inputs.values()])
    close(found, gradient(lambda x: entered(**unpack(x)).square(), point()))


def test_bad_values_are_still_refused_by_name():
    compiled = torch.compile(Model(), fullgraph=True, backend="aot_eager")
    demand = unpack(point())["demand"]
    demand[1, 0] = -1
    with pytest.raises(ValueError, match="OD pair 'o' -> 'B', 0-93 s is -1"):
        compiled(demand)


def test_function_transforms_inside_compile():
    layer = make_layer()

    def loss(x):
        return loss_of(layer(**unpack(x)))

    per_sample = torch.func.vmap(torch.func.grad(loss))
    compiled = torch.compile(per_sample, fullgraph=True, backend="aot_eager")
    close(compiled(points()), gradient(loss, points()))


def test_backward_inside_a_compiled_step():
    model = Model()
    step = torch.compile(value_and_gradients, backend="eager")
    close(step(model, point()), value_and_gradients(model, point()))


def test_export():
    model, demand = Model(), unpack(point())["demand"]
    exported = torch.export.export(model, (demand,)).module()
    with torch.no_grad():
        close(exported(demand * 1.1), model(demand * 1.1))
