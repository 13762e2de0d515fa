"""state_dict, deepcopy and pickle."""

import copy
import inspect
import io
import pickle

import pytest
import torch
from torch import nn

import unsim_torch as ut
from torch_case import DEMANDS, LINKS, ROUTING, close, loss_of, make_layer, scenario
from unsim_torch._layer import checkpoint, inputs

LEARN = ["demand", "capacity"]


def trained(learn=LEARN):
    layer = make_layer(learn=learn)
    for parameter in layer.parameters():
        parameter.data += 0.2 * torch.arange(parameter.numel()).cos().view(parameter.shape)
    return layer


def through_a_file(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


def changed(rows, number, row):
    return [*rows[:number], row, *rows[number + 1 :]]


def test_state_dict_holds_tensors_and_restores_the_values():
    source, target = nn.Sequential(trained()), nn.Sequential(make_layer(learn=LEARN[::-1]))
    saved = through_a_file(source.state_dict(), weights_only=True)
    assert set(saved) == {"0._extra_state", "0.learned.demand", "0.learned.capacity"}
    assert all(type(value) is torch.Tensor for value in saved.values())
    target.load_state_dict(saved)
    assert torch.equal(target[0].capacity, source[0].capacity)
    assert torch.equal(target[0]().cum_in, source[0]().cum_in)
    assert not torch.equal(target[0]().cum_in, make_layer()().cum_in)


def test_an_averaged_state_dict_loads():
    first, second = trained().state_dict(), make_layer(learn=LEARN).state_dict()
    layer = make_layer(learn=LEARN)
    layer.load_state_dict({key: 0.3 * first[key] + 0.7 * second[key] for key in first})
    close(layer.learned["demand"], 0.3 * first["learned.demand"])


@pytest.mark.parametrize("used", [False, True], ids=["before a call", "after a call"])
@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
        lambda layer: through_a_file(layer, weights_only=False),
    ],
    ids=["deepcopy", "pickle", "torch.save"],
)
def test_copies_are_equal_and_independent(clone, used):
    layer, reference = trained(), trained()
    if used:
        loss_of(layer()).backward()
        layer.zero_grad()
    other = clone(layer)
    layer.learned["capacity"].data += 1
    del layer
    for each in (other, reference):
        loss_of(each()).backward()
    assert torch.equal(other().cum_in, reference().cum_in)
    assert torch.equal(other.learned["capacity"].grad, reference.learned["capacity"].grad)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"links": changed(LINKS, 2, ("z", *LINKS[2][1:]))}, "has link 'a' .* lacks link 'z'"),
        ({"links": [*LINKS, ("back", "m", "o")]}, "it lacks link 'back'"),
        ({"links": [LINKS[1], LINKS[0], *LINKS[2:]]}, "another order, with link 'fast'"),
        ({"links": changed(LINKS, 3, ("b", "m", "B", {"length": 400}))}, "'b' .*353 m.*400 m"),
        (
            {"links": changed(LINKS, 2, ("a", "m", "A", {"length": 271, "capacity": 0.4}))},
            "capacity for link 'a' is 0.317 there and 0.4 here",
        ),
        ({"demands": [*DEMANDS[:2], ("m", "B", 0, 93, 0.2)]}, "has OD pair 'o' -> 'B'"),
        ({"demands": DEMANDS[::-1]}, "another order, with OD pair 'o' -> 'A'"),
        ({"demands": [*DEMANDS, ("o", "B", 187, 200, 0.2)]}, "lacks 187-200 s"),
        (
            {"demands": changed(DEMANDS, 3, ("o", "B", 93, 187, 0.6))},
            "'o' -> 'B', 93-187 s is 0.57 there and 0.6 here",
        ),
    ],
)
def test_a_checkpoint_of_another_network_is_refused_by_name(other, message):
    layer = ut.TrafficLayer(scenario(**other), ROUTING, learn=LEARN)
    with pytest.raises(ValueError, match=message):
        layer.load_state_dict(trained().state_dict(), strict=False)
    assert not any(parameter.any() for parameter in layer.parameters())


def test_a_ban_makes_another_network():
    banned = scenario()
    banned.ban_turn("slow", "a")
    with pytest.raises(ValueError, match="turn from link 'slow' to link 'a'"):
        ut.TrafficLayer(banned).load_state_dict(make_layer().state_dict())


def test_learned_capacities_carry_over_to_other_demand():
    source = trained(["capacity"])
    target = ut.TrafficLayer(scenario(demands=DEMANDS[:1]), learn="capacity").double()
    target.load_state_dict(source.state_dict())
    assert torch.equal(target.capacity, source.capacity)


def test_part_of_a_checkpoint_loads_only_with_its_meaning():
    layer = make_layer(learn="capacity")
    layer.load_state_dict(trained().state_dict(), strict=False)
    assert torch.equal(layer.capacity, trained().capacity)
    with pytest.raises(ValueError, match="another meaning"):
        layer.load_state_dict(trained(["capacity", "jam_density"]).state_dict(), strict=False)


def test_a_newer_or_damaged_checkpoint_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_FORMAT", 2)
        newer = trained().state_dict()
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        trained().load_state_dict(newer)
    with pytest.raises(ValueError, match="damaged"):
        trained().load_state_dict(newer | {"_extra_state": newer["_extra_state"][:20]})


def test_repr_and_signature():
    assert "\n" not in repr(make_layer())
    assert "4 links" in repr(make_layer())
    assert "(capacity): Parameter" in repr(trained())
    keywords = inspect.signature(ut.TrafficLayer.forward).parameters
    assert {*inputs.AXES, "diagram", "state", "until"} <= set(keywords)
