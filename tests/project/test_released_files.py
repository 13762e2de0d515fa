"""What version 0.1.0 stored opens whole, and gives the numbers that it gave then."""

import copy
import dataclasses
import functools
import inspect
import json
import lzma
import pickle
import shutil
import warnings
from io import BytesIO

import pytest
import torch
from unsim_torch.fit.demand_problem import DemandProblem

import unsim_torch as ut
from fixtures.released import batched_fits, make
from unsim_torch._layer.plan import Plan
from unsim_torch.fit.solve.checkpoint import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")


def unpacked(name):
    return lzma.decompress((make.HERE / name).read_bytes())


ANSWERS = json.loads(unpacked("answers.json.xz"))
PICKLES = pickle.loads(unpacked("pickles.pkl.xz"))
# The losses of the fits in `batched_fits`, when a released version ran them to their end.
UNINTERRUPTED = {
    "ensemble": [5.30049, 4.89453, 4.68646, 4.58531, 4.48674, 4.36974, 4.30832],
    "encoder": [4.73407, 4.99746],
}
FLOAT32 = ("city", "corridor_fit")


@functools.cache
def saved():
    return torch.load(BytesIO(unpacked("saved.pt.xz")), weights_only=False)


def assert_same(found, expected, tolerance, where):
    if isinstance(expected, dict):
        for key, part in expected.items():
            assert_same(found[key], part, tolerance, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for place, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, tolerance, f"{where}[{place}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance, nan_ok=True), where
    else:
        assert found == expected, where


def check(name, thing):
    found = make.plain(make.QUESTIONS[name](thing))
    assert_same(found, ANSWERS[name], 1e-4 if name in FLOAT32 else 1e-9, name)


@pytest.mark.parametrize("name", make.QUESTIONS)
def test_a_pickle_gives_the_released_numbers(name):
    thing = pickle.loads(PICKLES[name])
    check(name, thing)
    assert repr(thing)
    check(name, pickle.loads(pickle.dumps(thing)))


@pytest.mark.parametrize("name", make.QUESTIONS)
def test_a_torch_file_gives_the_released_numbers(name):
    check(name, saved()[name])


def test_stored_rules_equal_new_ones():
    assert {name: saved()[name] for name in make.RULES} == make.RULES


def test_a_stored_layer_keeps_its_options():
    plan = saved()["fixed_layer"]._plan
    assert (plan.routing, plan.short_links) == (ut.FixedTurns(), "error")
    assert "composition='mixed'" in repr(saved()["fixed_layer"])


def test_stored_observations_join_new_ones():
    new = ut.Observations(["fast"], [0], [100], [7], ["mon"], weights=[2])
    assert ut.Observations.join([saved()["counts"], new]).weights.tolist() == [1, 1, 1, 1, 2]


@pytest.mark.parametrize(("name", "build"), [("layer", make.learner), ("model", make.model)])
def test_a_state_dict_loads_into_a_new_module(name, build):
    module = build()
    module.load_state_dict(torch.load(make.HERE / f"{name}_state.pt", weights_only=True))
    check(name, module)


@pytest.mark.parametrize("name", ["scenario", "read_scenario"])
def test_a_scenario_file_opens(name):
    check(name, ut.load_scenario(make.HERE / f"{name}.json"))


def test_a_stored_scenario_still_writes_demand_by_its_zones(tmp_path):
    ut.io.write_demand(tmp_path / "demand.csv", saved()["read_scenario"])
    ut.io.write_demand(tmp_path / "new.csv", make.read_scenario())
    text = (tmp_path / "demand.csv").read_text()
    assert "west,east" in text
    assert text == (tmp_path / "new.csv").read_text()


@pytest.mark.parametrize("name", make.FITS)
def test_a_fit_resumes_and_ends_where_it_would_have(name, tmp_path):
    file = shutil.copy(make.HERE / f"{name}.pt", tmp_path)
    seconds = torch.load(file, weights_only=True)["state"]["history"]["seconds"]
    history = make.FITS[name](file, 4)
    assert seconds and history.seconds[: len(seconds)] == seconds  # it did not start again
    assert history.loss == pytest.approx(ANSWERS[name], rel=1e-9)


def test_an_estimate_of_demand_goes_on_from_its_checkpoint(tmp_path):
    file = shutil.copy(make.HERE / "estimate_od.pt", tmp_path)
    before = torch.load(file, weights_only=True)["state"]["history"]
    other = dataclasses.replace(make.counts(), values=make.counts().values[:, ::-1])
    with pytest.raises(ValueError, match="another problem"):
        make.fit_demand(file, 30, other)
    history = make.fit_demand(file, 30).history
    assert history.step == list(range(31))
    assert history.loss[:8] == before["loss"]
    assert history.loss[8] == pytest.approx(before["loss"][-1], abs=0.05)
    assert min(history.loss) < min(before["loss"])
    assert make.fit_demand(file, 32).history.loss[:30] == history.loss[:30]


@pytest.mark.slow
@pytest.mark.parametrize("name", batched_fits.FITS)
def test_a_fit_to_a_scenario_resumes_under_the_rule_that_it_had(name, tmp_path, monkeypatch):
    def history(model, **options):
        fit = batched_fits.FITS[name]
        return fit(model, make.counts(), **batched_fits.OPTIONS | options).history

    # The ensemble's start is simulated, and another backend rounds it otherwise.
    level = DemandProblem.level
    monkeypatch.setattr(DemandProblem, "level", lambda *given: level(*given) * (1 + 3e-7))
    file = shutil.copy(make.HERE / f"{name}.pt", tmp_path)
    seconds = torch.load(file, weights_only=True)["state"]["history"]["seconds"]
    for other in ({"lr": 0.01}, {"steps": 7}, {"seed": 1}, {"regularization": 2}):
        with pytest.raises(ValueError, match="another problem"):
            history(make.scenario(), checkpoint=file, **other)
    resumed = history(make.scenario(), checkpoint=file)
    assert seconds and resumed.seconds[: len(seconds)] == seconds
    assert resumed.loss == pytest.approx(UNINTERRUPTED[name], rel=1e-3)


def test_weights_and_sites_are_part_of_a_problem_once_set():
    rows = ["a"], [0], [100], [7]
    options = [{}, {"weights": [2]}, {"sites": [ut.Site(leaving=["a"])]}]
    assert len({fingerprint(ut.Observations(*rows, **given)) for given in options}) == 3


def test_a_new_pickle_holds_every_option_and_nothing_of_the_kernels():
    layer = make.layer()
    assert {"scenario", *layer._plan._options} == set(inspect.signature(Plan).parameters)
    assert b"unsim_kernels" not in pickle.dumps((layer, layer(until=150)))


def test_loading_and_copying_repeat_no_warning():
    s = make.scenario()
    s.add_demand("o", "A", 200, 900, 0.1)
    with pytest.warns(ut.TrafficWarning, match="depart after the run ends"):
        layer = ut.TrafficLayer(s)
    with warnings.catch_warnings(action="error"):
        assert repr(pickle.loads(pickle.dumps(layer))) == repr(copy.deepcopy(layer)) == repr(layer)
