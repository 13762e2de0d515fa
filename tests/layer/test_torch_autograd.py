"""Autograd and torch.func: every mode and order, against differences and against each other."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from torch_case import (
    close,
    differences,
    gradient,
    loss_of,
    make_layer,
    measures,
    point,
    points,
    unpack,
)
from unsim_torch._bridge import engine

LAYER = make_layer()


def outputs(x):
    return measures(LAYER(**unpack(x)))


def loss(x):
    return loss_of(LAYER(**unpack(x)))


@pytest.fixture(scope="module")
def jacobian():
    return differences(outputs, point())


@pytest.fixture(scope="module")
def hessian():
    return differences(lambda x: gradient(loss, x), point())


@pytest.fixture
def runs(monkeypatch):
    """The name of each compiled program that runs."""
    names, compiled = [], engine.programs.compiled

    def spy(function):
        names.append(function.__name__)
        return compiled(function)

    monkeypatch.setattr(engine.programs, "compiled", spy)
    return names


def test_the_problem_is_congested_and_curved(jacobian, hessian):
    assert (jacobian[0, 6:] < -0.1).all()  # both exits are bottlenecks
    assert hessian.abs().min() > 1e-4


@pytest.mark.slow
def test_gradcheck_in_both_modes_and_batched():
    assert torch.autograd.gradcheck(
        outputs,
        point().requires_grad_(),
        atol=1e-7,
        rtol=1e-6,
        check_forward_ad=True,
        check_batched_grad=True,
        check_batched_forward_grad=True,
    )


@pytest.mark.slow
def test_gradgradcheck():
    weights = torch.tensor([0.7, -1.1, 0.4, 1.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        outputs, point().requires_grad_(), weights, atol=1e-6, rtol=1e-5, check_fwd_over_rev=True
    )


@pytest.mark.slow
def test_hessian_vector_products(hessian):
    x, v = point(), points()[0].cos()
    close(torch.autograd.functional.vhp(loss, x, v)[1], hessian @ v, 1e-7)
    close(func.jvp(func.grad(loss), (x,), (v,))[1], hessian @ v, 1e-7)
    close(func.grad(lambda x: func.jvp(loss, (x,), (v,))[1])(x), hessian @ v, 1e-7)


@pytest.mark.slow
def test_hvp_takes_no_third_derivative(hessian, monkeypatch):
    """It differentiates a double backward by its seed, which also depends on the inputs."""
    orders, evaluate = [], engine.Engine.evaluate

    def spy(self, call, *arguments):
        orders.append(call.is_gradient + len(call.groups[2:]))
        return evaluate(self, call, *arguments)

    monkeypatch.setattr(engine.Engine, "evaluate", spy)
    v = points()[0].cos()
    close(torch.autograd.functional.hvp(loss, point(), v)[1], hessian @ v, 1e-7)
    assert max(orders) == 2


@pytest.mark.slow
def test_forward_mode_twice(hessian):
    x, v, w = point(), points()[0].cos(), points()[1].sin()

    def slope(x):
        return func.jvp(loss, (x,), (v * x,))[1]

    expected = w @ hessian @ (v * x) + gradient(loss, x) @ (v * w)
    close(func.jvp(slope, (x,), (w,))[1], expected, 1e-7)


def test_grad_and_jvp(jacobian):
    x, v = point(), points()[0].cos()
    close(func.grad(loss)(x), 2 * outputs(x) @ jacobian, 1e-7)
    close(func.jvp(outputs, (x,), (v,))[1], jacobian @ v, 1e-7)
    with forward_ad.dual_level():
        dual = outputs(forward_ad.make_dual(x, v))
        close(forward_ad.unpack_dual(dual).tangent, jacobian @ v, 1e-7)


def test_jacrev_simulates_once(jacobian, runs):
    close(func.jacrev(outputs)(point()), jacobian, 1e-7)
    assert runs == ["record", "pull"]


def test_vectorized_jacobian_simulates_once(jacobian, runs):
    close(torch.autograd.functional.jacobian(outputs, point(), vectorize=True), jacobian, 1e-7)
    assert runs == ["record", "pull"]


@pytest.mark.slow
def test_jacfwd(jacobian):
    close(func.jacfwd(outputs)(point()), jacobian, 1e-7)


@pytest.mark.slow
def test_hessian(hessian):
    close(func.hessian(loss)(point()), hessian, 1e-7)
    close(func.jacrev(func.grad(loss))(point()), hessian, 1e-7)


def test_vmap_is_one_batched_call(runs):
    found = func.vmap(outputs, in_dims=1)(points().T)
    assert runs == ["record"]
    close(found, torch.stack([outputs(x) for x in points()]))


@pytest.mark.parametrize(
    "method",
    [
        func.vmap(func.grad(loss)),
        func.grad(lambda x: func.vmap(loss)(x).sum()),
        lambda x: gradient(func.vmap(loss), x),
        lambda x: gradient(loss, x),
    ],
    ids=["vmap of grad", "grad of vmap", "backward of vmap", "batch axis"],
)
def test_batched_gradients_simulate_once(method, runs):
    found = method(points())
    assert runs == ["record", "pull"]
    close(found, torch.stack([gradient(loss, x) for x in points()]))


def test_per_sample_gradients_of_a_shared_input():
    def shared(capacity, demand):
        return loss(torch.cat([demand, capacity]))

    capacity, demands = point()[4:], points()[:, :4]
    found = func.vmap(func.grad(shared, (0, 1)), (None, 0))(capacity, demands)
    expected = torch.stack([gradient(loss, torch.cat([q, capacity])) for q in demands])
    close(torch.cat(found[::-1], 1), expected)


def test_jacobians_of_a_batch():
    found = func.vmap(func.jacrev(outputs))(points())
    close(found, torch.stack([func.jacrev(outputs)(x) for x in points()]))
    # Here the seeds' axis comes before the runs' axis.
    close(func.jacrev(lambda x: outputs(x).sum(0))(points()), found.transpose(0, 1))


def test_functional_call_and_an_ensemble():
    layers = [make_layer(learn=["demand", "capacity"]) for _ in range(3)]
    for number, layer in enumerate(layers):
        layer.learned["capacity"].data += 0.1 * number
        loss_of(layer()).backward()

    def ensemble(parameters):
        return loss_of(func.functional_call(layers[0], parameters, ()))

    found = func.vmap(func.grad(ensemble))(func.stack_module_state(layers)[0])
    for name in ("demand", "capacity"):
        close(found[f"learned.{name}"], torch.stack([m.learned[name].grad for m in layers]))
    close(ensemble(layers[2].state_dict()), loss_of(layers[2]()))


def test_retain_graph(runs):
    x = point().requires_grad_()
    value = loss(x)
    value.backward(retain_graph=True)
    value.backward()
    assert runs == ["record", "pull", "pull"]
    close(x.grad, 2 * gradient(loss, x))
    with pytest.raises(RuntimeError, match="second time"):
        value.backward()


def test_two_forwards_before_one_backward():
    a, b = (x.clone().requires_grad_() for x in points()[:2])
    (loss(a) + 3 * loss(b)).backward()
    close(a.grad, gradient(loss, a))
    close(b.grad, 3 * gradient(loss, b))


@pytest.mark.parametrize("name", ["cum_in", "cum_out", "origin_queue", "departed", "arrived"])
def test_unused_outputs(name):
    def total(x):
        return getattr(LAYER(**unpack(x * 1.9)), name).sum()

    close(gradient(total, point()), differences(total, point()), 1e-7)


def test_tapes_live_no_longer_than_needed():
    x, before = point().requires_grad_(), set(engine._tapes)

    def kept():
        return len(set(engine._tapes) - before)

    out = LAYER(**unpack(x))
    value = loss_of(out)
    value.backward(retain_graph=True)
    assert kept() == 1
    value.backward()
    assert kept() == 0  # although `out` and `value` are still held
    value = loss(x)
    assert kept() == 1
    del value
    assert kept() == 0


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_nothing_is_kept_without_grad(mode):
    layer, before = make_layer(learn=["demand", "capacity"]), set(engine._tapes)
    with mode():
        out = layer()
    assert set(engine._tapes) <= before
    assert not out.cum_in.requires_grad
    close(loss_of(out), loss(point()))
    loss_of(layer()).backward()  # nothing cached in that mode spoils training afterwards
    close(layer.learned["demand"].grad.flatten(), (gradient(loss, point()) * point())[:4])


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoint_drops_the_tape(reentrant):
    x, before = point().requires_grad_(), set(engine._tapes)
    value = checkpoint(loss, x, use_reentrant=reentrant)
    assert set(engine._tapes) <= before
    value.backward()
    close(x.grad, gradient(loss, x))


def test_hooks_that_copy_saved_tensors(runs):
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
        found = gradient(loss, point())
    assert runs == ["record", "derive"]
    close(found, gradient(loss, point()))


def test_backward_after_the_layer_is_gone():
    x = point().requires_grad_()
    loss_of(make_layer()(**unpack(x))).backward()
    close(x.grad, gradient(loss, x))
