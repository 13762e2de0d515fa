"""Train a neural signal controller by gradients through the steps, beside three other controllers.

The network is a generated grid of nine signals, and its days are simulated. The fixed plan, the
neural controller and PPO each get the same time to train. PPO needs the extra `gym` and
stable-baselines3.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from torch import nn

import unsim_torch as ut

SIDE, DURATION, DT = 3, 1800, 5  # signals along a side, s, s
CYCLE, YELLOW = 60, 5  # s
HEADINGS = [(1, 0), (0, 1), (-1, 0), (0, -1)]  # the first and the third share a green
TURNS = {0: 0.7, 1: 0.1, 3: 0.2}  # the shares that go straight on, left and right
SIGNALS = list(itertools.product(range(SIDE), repeat=2))


def link(node, heading):
    """The name of the link that reaches `node` with that heading."""
    return f"{node}{heading}"


def moved(node, heading, blocks=1):
    return tuple(x + blocks * dx for x, dx in zip(node, HEADINGS[heading], strict=True))


def grid():
    s = ut.Scenario(DURATION, dt=DT)
    for node in sorted({moved(node, heading) for node in SIGNALS for heading in range(4)}):
        s.add_node(str(node), *node)
    road = {"length": 250, "free_flow_speed": 12.5, "capacity": 0.5, "jam_density": 0.14}
    for node, heading in itertools.product(SIGNALS, range(4)):
        behind, ahead = moved(node, heading, -1), moved(node, heading)
        s.add_link(link(node, heading), str(behind), str(node), **road)
        if ahead not in SIGNALS:
            s.add_link(link(ahead, heading), str(node), str(ahead), **road)
    for node, heading in itertools.product(SIGNALS, range(4)):
        for turn, share in TURNS.items():
            onward = (heading + turn) % 4
            s.set_turning_fraction(link(node, heading), link(moved(node, onward), onward), share)
        if (ahead := moved(node, heading)) not in SIGNALS:
            s.set_turning_fraction(link(ahead, heading), None, 1)
            s.add_demand(str(ahead), str(moved(ahead, heading, -SIDE - 1)), 0, 1500, flow=0.1)
    for node in SIGNALS:
        phases = []
        for axis in (0, 1):
            links = [link(node, axis), link(node, axis + 2)]
            phases += [ut.Phase(CYCLE / 2 - YELLOW, green=links), ut.Phase(YELLOW, yellow=links)]
        s.add_signal(str(node), phases)
    s.demand_times = range(0, 1501, 300)
    return ut.TrafficLayer(s, ut.FixedTurns())


def random_day(random):
    """Each entrance has its own level, which also changes every five minutes."""
    level = random.uniform(0.04, 0.28, (4 * SIDE, 1))
    return {"demand": level * random.uniform(0.5, 1.5, (4 * SIDE, 5))}


def episode_hours(task, policy, days):
    """The mean total travel time on `days`, when `policy` maps observations to actions."""
    out, total = None, 0
    for _ in range(task.steps):
        seen = task.observe(out).expand(len(days["demand"]), -1)
        out = task.step(out and out.state, policy(seen), **days)
        total = total - task.reward(out)
    return total.mean()


def descend(parameters, loss, rate, seconds):
    """Adam for `seconds` after a first step, which compiles. The rate falls to 0 in that time."""
    optimizer, start = torch.optim.Adam(parameters, rate), None
    while start is None or (share := (time.perf_counter() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = rate * (1 - share) if start else rate
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(parameters, 10)
        optimizer.step()
        start = start or time.perf_counter()


def neural(task, random, seconds):
    sizes = task.observations, 64, 64, task.actions
    layers = [x for pair in itertools.pairwise(sizes) for x in (nn.Linear(*pair), nn.Tanh())]
    policy = nn.Sequential(*layers)

    def loss():
        return episode_hours(task, policy, task.episodes(random, 8))

    descend(list(policy.parameters()), loss, 0.01, seconds)
    return lambda days: episode_hours(task, policy, days)


def ppo(task, random, seconds):
    """Stable-Baselines3's PPO, with a network of the same size, on the vector environment."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    from unsim_torch.envs import TrafficVectorEnv

    env = TrafficVectorEnv(task, 32)

    class Adapter(VecEnv):
        """Stable-Baselines3 has a vector interface of its own, which resets in the last step."""

        def reset(self):
            return env.reset(seed=int(random.integers(2**31)))[0]

        def step_async(self, actions):
            self.actions = actions

        def step_wait(self):
            seen, rewards, over, _, _ = env.step(self.actions)
            return self.reset() if over[0] else seen, rewards, over, [{} for _ in over]

        def get_attr(self, *_):
            return [None] * env.num_envs

        close = set_attr = env_method = env_is_wrapped = get_attr

    env.reset()
    env.step(env.action_space.sample())  # Compiling does not count as training.
    scaled = VecNormalize(
        Adapter(env.num_envs, env.single_observation_space, env.single_action_space)
    )
    options = {"n_steps": task.steps, "batch_size": 240, "gamma": 0.8, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", scaled, policy_kwargs={"log_std_init": -1.5}, seed=0, **options)
    end = time.perf_counter() + seconds
    model.learn(10**9, callback=lambda *_: time.perf_counter() < end)

    def policy(seen):
        return torch.from_numpy(
            model.predict(scaled.normalize_obs(seen.numpy()), deterministic=True)[0]
        )

    return lambda days: episode_hours(task, policy, days)


def fixed_plan(layer, task, random, seconds):
    """The best of three cycles, each with its splits and offsets tuned by gradients."""

    def hours(plan, days):
        return layer(**plan, **days).total_travel_time().mean() / 3600

    def tuned(cycle):
        timing, cycles = ut.nn.SignalTiming(layer), torch.full((len(SIGNALS),), cycle)
        descend(
            [timing.scores],
            lambda: hours(timing(cycle=cycles), task.episodes(random, 8)),
            0.1,
            seconds / 3,
        )
        return {name: value.detach() for name, value in timing(cycle=cycles).items()}

    trial = task.episodes(random, 32)
    best = min(map(tuned, (40.0, 60.0, 90.0)), key=lambda plan: hours(plan, trial))
    return lambda days: hours(best, days)


def max_pressure(layer, task, random):
    """Each signal serves the axis with the most vehicles, less those that wait where they go."""
    s, weights = layer.scenario, torch.zeros(len(layer.scenario.links), len(SIGNALS))
    for (k, node), heading in itertools.product(enumerate(SIGNALS), range(4)):
        sign = 1 if heading % 2 else -1
        weights[s.link_index(link(node, heading)), k] += sign
        for turn, share in TURNS.items():
            onward = (heading + turn) % 4
            if (ahead := moved(node, onward)) in SIGNALS:
                weights[s.link_index(link(ahead, onward)), k] -= sign * share
    # Greens never end by themselves. An offset then puts a signal at the start of either yellow.
    endless = torch.tensor([DURATION, YELLOW] * 2 * len(SIGNALS), dtype=torch.float32)

    def hours(every, days):
        second = torch.zeros(len(days["demand"]), len(SIGNALS), dtype=torch.bool)
        out, offset, total = None, torch.zeros(second.shape), 0
        for now in range(0, DURATION, every):
            out = layer.step(
                out and out.state, every, phase_duration=endless, signal_offset=offset, **days
            )
            total = total + out.total_travel_time().mean() / 3600
            wanted = (out.cum_in - out.cum_out)[..., -1] @ weights > 0
            yellow_starts = DURATION + second * (DURATION + YELLOW)
            offset, second = offset.where(wanted == second, now + every - yellow_starts), wanted
        return total

    trial = task.episodes(random, 32)
    best = min((10, 15, 20, 30, 40), key=lambda every: hours(every, trial))
    return lambda days: hours(best, days)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60, help="of training, for each method")
    parser.add_argument("--seed", type=int, default=0, help="of the training")
    args = parser.parse_args(argv)

    torch.manual_seed(args.seed)
    layer, random = grid(), np.random.default_rng([0, args.seed])
    task = ut.nn.ControlTask(layer, "signals", CYCLE, draw=random_day)
    controllers = {
        "equal greens": lambda days: layer(**days).total_travel_time().mean() / 3600,
        "best fixed plan": fixed_plan(layer, task, random, args.seconds),
        "max pressure": max_pressure(layer, task, random),
        "PPO": ppo(task, random, args.seconds),
        "neural, by gradients": neural(task, random, args.seconds),
    }
    unseen = task.episodes(np.random.default_rng(1), 64)
    with torch.no_grad():
        found = {name: hours(unseen).item() for name, hours in controllers.items()}
    for name, value in found.items():
        print(f"{name:22} {value:6.1f} veh h, {1 - value / found['equal greens']:.1%} saved")
    return found


if __name__ == "__main__":
    main()
