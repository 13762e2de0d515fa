"""What version 0.2.0 stored opens whole, and gives the numbers that it gave then."""

import functools
import json
import lzma
import pickle
import shutil
from io import BytesIO

import pytest
import torch
from test_released_files import assert_same

import unsim_torch as ut
from fixtures.released import make
from fixtures.released_0_2 import later, states

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")


@functools.cache
def unpacked(name):
    return lzma.decompress((later.HERE / name).read_bytes())


def check(name, thing):
    expected = json.loads(unpacked("answers.json.xz"))[name]
    assert_same(make.plain(later.QUESTIONS[name](thing)), expected, 1e-9, name)


def copied(name, folder):
    """A checkpoint that a test may overwrite, and the history in it."""
    file = shutil.copy(later.HERE / f"{name}.pt", folder)
    return file, torch.load(file, weights_only=True)["state"]["history"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", states.KINDS)
@pytest.mark.parametrize("first", ["empty", "measured", "rolled"])
def test_a_state_goes_on_as_it_did(kind, first):
    state, expected = torch.load(BytesIO(unpacked(states.FILE.name)))[kind, first]
    layer = states.layer(kind)
    torch.testing.assert_close(states.curves(layer, state), expected, rtol=0, atol=1e-9)
    if kind != "mixed":  # A logit's last costs were not stored, so a step works out new ones.
        stepped = layer.step(state, 190, **states.inputs(layer)).cum_in.diff()
        torch.testing.assert_close(stepped, expected[0][:, :4, 11:].diff(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", later.QUESTIONS)
def test_pickles_and_torch_files_give_the_released_numbers(name):
    check(name, pickle.loads(pickle.loads(unpacked("pickles.pkl.xz"))[name]))
    check(name, torch.load(BytesIO(unpacked("saved.pt.xz")), weights_only=False)[name])


@pytest.mark.parametrize("name", ["layer", "model"])
def test_a_state_dict_loads_into_a_new_module(name):
    learn = ["demand", "capacity", "spillback"]
    module = later.smooth(learn=learn) if name == "layer" else make.model()
    module.load_state_dict(torch.load(later.HERE / f"{name}_state.pt", weights_only=True))
    check(name, module)


@pytest.mark.parametrize("name", ["scenario", "sumo_scenario"])
def test_a_scenario_file_opens(name):
    check(name, ut.load_scenario(later.HERE / f"{name}.json"))


@pytest.mark.parametrize("name", later.ESTIMATES)
@pytest.mark.slow
def test_an_estimate_of_demand_goes_on_from_its_checkpoint(name, tmp_path):
    file, before = copied(f"estimate_{name}", tmp_path)
    history = later.ESTIMATES[name](file, 12).history
    assert history.seconds[: len(before["seconds"])] == before["seconds"]
    assert history.step[-1] > before["step"][-1]


def test_the_command_goes_on_from_its_checkpoint(tmp_path):
    file, before = copied("sumo_command", tmp_path)
    assert later.sumo_command(file, 8) == 0
    seconds = torch.load(file, weights_only=True)["state"]["history"]["seconds"]
    assert seconds[: len(before["seconds"])] == before["seconds"]


@pytest.mark.parametrize("name", later.INTERRUPTED)
@pytest.mark.slow
def test_an_interrupted_batch_of_fits_goes_on(name, tmp_path):
    file, before = copied(name, tmp_path)
    fit = later.INTERRUPTED[name](make.scenario(), make.counts(), checkpoint=file, steps=6)
    assert fit.history.seconds[: len(before["seconds"])] == before["seconds"]
    assert fit.history.step[-1] == 6
