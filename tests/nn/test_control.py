"""Control tasks, and the Gymnasium environments over them."""

import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import unsim_torch as ut
from problems import build
from torch_case import close, differences, gradient
from unsim_torch.envs import TrafficEnv, TrafficVectorEnv

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "signal_control.py"


def crossing():
    links = [(name, name, "c", {"length": 300}) for name in ("w", "s")]
    links.append(("out", "c", "d", {"length": 300, "capacity": 1.2}))
    s = build(150, links, [("w", "d", 0, 150, 0.5), ("s", "d", 0, 150, 0.3)], dt=5)
    yellows = [ut.Phase(5, yellow=[name]) for name in "ws"]
    s.add_signal(
        "c", [ut.Phase(25, green=["w"]), yellows[0], ut.Phase(25, green=["s"]), yellows[1]]
    )
    return ut.TrafficLayer(s, ut.FixedTurns()).double()


LAYER = crossing()
NAMES = {"signals": None, "ramp_meters": ["s"], "speed_limits": ["w", "out"]}


def task(control):
    def draw(random):
        return {"demand": random.uniform(0.2, 0.6, (2, 1))}

    return ut.nn.ControlTask(LAYER, control, 60, NAMES[control], draw=draw)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("control", NAMES)
def test_the_environment_passes_the_checker(control):
    check_env(TrafficEnv(task(control)), skip_render_check=True)


@pytest.mark.parametrize(
    ("control", "idle"), [("signals", 0), ("ramp_meters", 1), ("speed_limits", 1)]
)
def test_the_rewards_of_doing_nothing_sum_to_the_total_time(control, idle):
    env = TrafficEnv(ut.nn.ControlTask(LAYER, control, 60, NAMES[control]))
    env.reset()
    steps = [env.step(np.full(env.action_space.shape, idle)) for _ in range(3)]
    assert [step[2] for step in steps] == [False, False, True]
    whole = LAYER()
    assert sum(step[1] for step in steps) == pytest.approx(
        -whole.total_travel_time().item() / 3600, 1e-12
    )
    fullness = (whole.cum_in - whole.cum_out)[:, -1] / (300 * LAYER.default("jam_density"))
    assert steps[-1][0][:3] == pytest.approx(fullness.numpy(), abs=1e-6) and steps[-1][0][-1] == 1
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_actions_set_what_they_say():
    def step(control, *action):
        return task(control).step(None, torch.tensor(action, dtype=torch.float64))

    assert step("ramp_meters", -1).cum_out[1, -1] == 0
    slow = step("speed_limits", -1, 5)
    close(
        slow.diagram.free_flow_speed,
        LAYER.default("free_flow_speed") * torch.tensor([0.4, 1, 1]),
        1e-7,
    )
    close(slow.diagram.slopes[:, -1], LAYER().diagram.slopes[:, -1])
    green = step("signals", 1, -1).green_share([("w", "out"), ("s", "out")]).sum(-1) * 5
    usual = step("signals", 0, 0).green_share([("w", "out")]).sum() * 5
    assert (green - usual).tolist() == pytest.approx([20 * np.tanh(1.5), -20 * np.tanh(1.5)])


def test_a_task_is_differentiable():
    own = task("signals")

    def total(actions):
        out = own.step(None, actions[:2])
        out = own.step(out.state, actions[2:] * own.observe(out)[0])
        return own.reward(out)

    actions = torch.tensor([0.13, -0.21, 0.7, 0.37], dtype=torch.float64)
    close(gradient(total, actions), differences(total, actions), 1e-6)


def test_the_vector_form_equals_single_environments_and_resets_itself():
    many, one = TrafficVectorEnv(task("signals"), 3), TrafficEnv(task("signals"))
    actions = np.random.default_rng(0).uniform(-1, 1, (3, 3, 2))
    assert many.reset(seed=4)[0] in many.observation_space
    together = [many.step(action) for action in actions]
    for number in range(3):
        one.reset(seed=4 if number == 0 else None)
        for action, (seen, rewards, over, _, _) in zip(actions, together, strict=True):
            own = one.step(action[number])
            assert own[0] == pytest.approx(seen[number], abs=1e-6)
            assert own[1:3] == (pytest.approx(rewards[number], 1e-12), over[number])
    seen, rewards, over, _, _ = many.step(actions[0])
    assert not (seen.any() or rewards.any() or over.any())
    assert many.step(actions[0])[1].tolist() != together[0][1].tolist()


def test_bad_tasks_and_actions_are_refused():
    with pytest.raises(ValueError, match="signals"):
        ut.nn.ControlTask(LAYER, "signal", 60)
    for names in (None, ["w", "w"]):
        with pytest.raises(ValueError, match="links to control, each once"):
            ut.nn.ControlTask(LAYER, "ramp_meters", 60, names)
    with pytest.raises(ValueError, match="'ramp'"):
        ut.nn.ControlTask(LAYER, "ramp_meters", 60, ["ramp"])
    env = TrafficVectorEnv(task("signals"), 2)
    env.reset()
    with pytest.raises(ValueError, match=r"shape \(2, 2\), got \(2,\)"):
        env.step(np.zeros(2))
    with pytest.raises(ValueError, match="action holds a NaN"):
        env.step(np.full((2, 2), np.nan))
    with pytest.raises(ValueError, match="share one clock"):
        env.reset(options={"reset_mask": np.array([True, False])})


@pytest.mark.slow
def test_the_example_learns(monkeypatch):
    """Its clock ticks at each reading, so that the training does not depend on the machine."""
    example, ticks = runpy.run_path(str(EXAMPLE)), iter(range(1, 10**9))
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: next(ticks))})
    monkeypatch.setitem(example["main"].__globals__, "time", clock)
    found = example["main"](["--seconds", "40"])
    for name in ("neural, by gradients", "max pressure", "best fixed plan"):
        assert found[name] < 0.99 * found["equal greens"], found
    assert found["PPO"] == pytest.approx(found["equal greens"], rel=0.1)
