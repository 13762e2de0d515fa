import dataclasses

import pytest
import torch

import unsim_torch as ut
from problems import bottleneck, merge
from unsim_torch.fit import minimize, spsa
from unsim_torch.fit.solve.checkpoint import fingerprint
from unsim_torch.io import Observations

TARGET = torch.tensor([1.0, -2.0, 3.0])


class Point(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(3))

    def distance(self):
        return (self.x - TARGET).square().sum()

    def noisy(self):
        return (self.x - TARGET - torch.randn(3)).square().sum()


def interrupting(function, after):
    calls = iter(range(after, -1, -1))

    def wrapped(*args):
        if not next(calls):
            raise KeyboardInterrupt
        return function(*args)

    return wrapped


def test_steps_are_those_of_adam_with_clipping_and_projection():
    ours, plain = Point(), Point()
    history = minimize(
        ours.distance, ours, steps=12, lr=0.1, clip=5.0, project=lambda: ours.x.clamp_(min=-0.3)
    )
    optimizer = torch.optim.Adam(plain.parameters(), lr=0.1)
    for _ in range(12):
        optimizer.zero_grad()
        plain.distance().backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), 5.0)
        optimizer.step()
        plain.x.data.clamp_(min=-0.3)
    assert torch.equal(ours.x, plain.x)
    assert (history.step, history.loss[0], history.stopped) == (list(range(13)), 14, "steps")


def test_the_best_parameters_are_kept_not_the_last():
    point = Point()
    history = minimize(point.distance, point, steps=4, lr=2.0)
    assert history.best < 4
    assert point.distance().item() == min(history.loss) < history.loss[-1]


def test_a_validation_score_picks_the_parameters_and_stops_the_fit():
    point = Point()
    options = {"score": lambda: (point.x[2] - 1).abs(), "score_every": 2, "patience": 3}
    history = minimize(point.distance, point, steps=500, lr=0.1, **options)
    assert (history.stopped, history.step[history.best], history.step[-1]) == ("converged", 10, 16)
    assert point.x[2].item() == pytest.approx(1, abs=0.02)
    assert point.training


def test_the_seed_decides_and_the_global_generator_is_untouched():
    def fitted(seed):
        point = Point()
        minimize(point.noisy, point, steps=5, lr=0.1, seed=seed, score=point.distance)
        return point.x.tolist()

    state, first = torch.get_rng_state(), fitted(1)
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert first == fitted(1) != fitted(2)


@pytest.mark.parametrize("where", ["loss", "project"])
def test_an_interrupted_fit_resumes_to_the_same_result(tmp_path, where):
    def run(path, after=10**6):
        point = Point()
        hooks = {"loss": point.noisy, "project": lambda: point.x.clamp_(max=2)}
        hooks[where] = interrupting(hooks[where], after)
        history = minimize(module=point, steps=20, lr=0.3, final_lr=0.01, checkpoint=path, **hooks)
        return point.x.tolist(), history.loss

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "fit.pt", after=13)
    assert run(tmp_path / "fit.pt", after=8) == run(None) == run(tmp_path / "fit.pt", after=1)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.pt"]


def test_a_finished_fit_can_be_extended_but_not_shortened(tmp_path):
    def run(steps, path):
        point = Point()
        return minimize(point.distance, point, steps=steps, lr=0.1, checkpoint=path).loss

    run(5, tmp_path / "fit.pt")
    assert run(9, tmp_path / "fit.pt") == run(9, None)
    with pytest.raises(ValueError, match="at step 9, past the 3"):
        run(3, tmp_path / "fit.pt")


def test_another_problems_checkpoint_or_another_file_is_refused_and_kept(tmp_path):
    def run(**options):
        point = Point()
        minimize(point.distance, point, steps=2, checkpoint=path, **{"lr": 0.1} | options)

    path = tmp_path / "fit.pt"
    run()
    saved = path.read_bytes()
    for change in ({"problem": TARGET}, {"lr": 0.2}, {"seed": 1}):
        with pytest.raises(ValueError, match="another problem"):
            run(**change)
    assert path.read_bytes() == saved
    for content in (b"", b"link_id,count\n", saved[:200]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a checkpoint"):
            run()
        assert path.read_bytes() == content


def test_fingerprints_tell_layers_and_observations_apart():
    counts = Observations(["l"], [0], [60], [5])
    layers = [ut.TrafficLayer(merge(), routing) for routing in (None, ut.LogitDUO(0.2))]
    things = [*layers, ut.TrafficLayer(bottleneck()), ut.TrafficLayer(merge()).double()]
    things += [counts, dataclasses.replace(counts, values=[6])]
    assert len(set(map(fingerprint, things))) == len(things)
    assert fingerprint(layers[0]) == fingerprint(ut.TrafficLayer(merge()))


def test_divergence_keeps_the_best_and_a_bad_start_is_an_error():
    point = Point()
    with pytest.warns(ut.TrafficWarning, match="not finite at step 3"):
        history = minimize(lambda: (0.25 - point.x).log().sum() / 9, point, steps=9, lr=0.1)
    assert history.stopped == "diverged"
    assert point.x.tolist() == pytest.approx([0.2] * 3, abs=0.01)
    with pytest.raises(ValueError, match="not finite at the start"):
        minimize(lambda: point.distance() * torch.nan, point, steps=9, lr=0.1)


@pytest.mark.parametrize("bad", [{"steps": -1}, {"lr": 0}, {"patience": 0}, {"seed": 0.5}])
def test_bad_settings_are_named(bad):
    point = Point()
    with pytest.raises(ValueError, match=next(iter(bad))):
        minimize(point.distance, point, **{"steps": 1, "lr": 0.1} | bad)


def test_spsa_follows_its_gains():
    # In one dimension, on a parabola, the estimate is the exact gradient.
    x, history = spsa(lambda x: x.square().sum(), torch.ones(1), a=2, c=0.5, steps=2)
    assert x.item() == pytest.approx((1 - 4 / 101**0.602) * (1 - 4 / 102**0.602), rel=1e-5)
    assert history.step == [0, 2]


def test_spsa_stays_feasible_converges_and_resumes(tmp_path):
    def loss(x):
        assert (x >= 0).all()
        return (x - TARGET.abs()).square().sum()

    def run(loss, path):
        options = {"a": 2, "c": 0.1, "steps": 150, "project": torch.relu, "checkpoint": path}
        x, history = spsa(loss, torch.zeros(3), **options)
        return x.tolist(), history.loss

    assert run(loss, None)[0] == pytest.approx([1, 2, 3], abs=1e-2)
    with pytest.raises(KeyboardInterrupt):
        run(interrupting(loss, 200), tmp_path / "spsa.pt")
    assert run(interrupting(loss, 130), tmp_path / "spsa.pt") == run(loss, None)


def test_time_budgets_end_a_fit():
    point = Point()
    assert minimize(point.distance, point, steps=10**9, lr=0.1, seconds=1e-9).stopped == "seconds"
    assert spsa(torch.sum, torch.ones(2), a=1, c=1, seconds=1e-9)[1].stopped == "seconds"
    with pytest.raises(ValueError, match="needs a budget"):
        spsa(torch.sum, torch.ones(2), a=1, c=1)
