"""Gymnasium environments over a `ControlTask`. They need the extra `gym`."""

from typing import Any, ClassVar

import numpy as np
import torch

from unsim_torch.nn.control import ControlTask
from unsim_torch.result import Result

try:
    import gymnasium
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise ImportError(
        'This needs gymnasium. In a clone of unsim-torch, run: pip install ".[gym]"'
    ) from error

__all__ = ["TrafficEnv", "TrafficVectorEnv"]

Info = dict[str, Any]


class TrafficEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """One episode of `task` at a time. It terminates at the scenario's duration.

    Attributes:
        result: The last step's `Result`, for any other measure, or `None` after a reset.
    """

    def __init__(self, task: ControlTask) -> None:
        self._episodes = _Episodes(task, None)
        self.observation_space, self.action_space = _spaces(task)

    @property
    def result(self) -> Result | None:
        return self._episodes.result

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """Empty the network, and draw the episode's inputs."""
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, Info]:
        """Simulate until the next decision."""
        observation, reward = self._episodes.step(action)
        return observation, float(reward), self._episodes.is_over, False, {}


class TrafficVectorEnv(gymnasium.vector.VectorEnv):
    """`num_envs` episodes of `task` along the layer's batch axis, in one call for each step.

    All episodes end together, and the next call of `step` resets them.

    Attributes:
        result: The last step's `Result` with that batch axis, or `None` after a reset.
    """

    metadata: ClassVar[Info] = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, task: ControlTask, num_envs: int) -> None:
        if not isinstance(num_envs, int) or num_envs < 1:
            raise ValueError(f"num_envs must be a whole number from 1 on, got {num_envs!r}.")
        self.num_envs, self._episodes = num_envs, _Episodes(task, num_envs)
        self.single_observation_space, self.single_action_space = _spaces(task)
        self.observation_space, self.action_space = (
            batch_space(x, num_envs) for x in _spaces(task)
        )

    @property
    def result(self) -> Result | None:
        return self._episodes.result

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """Empty every network, and draw each episode's inputs."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise ValueError("The episodes share one clock, so reset_mask must be all True.")
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, Info]:
        """Simulate until the next decision, under one action for each episode."""
        never = np.zeros(self.num_envs, bool)
        if self._episodes.is_over:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        observations, rewards = self._episodes.step(actions)
        return observations, rewards, never | self._episodes.is_over, never, {}


class _Episodes:
    """One episode, or `count` side by side."""

    def __init__(self, task: ControlTask, count: int | None) -> None:
        if not isinstance(task, ControlTask):
            raise TypeError(f"Expected a ut.nn.ControlTask, got {type(task).__name__}.")
        self._task, self._count, self._batch = task, count, () if count is None else (count,)
        self._inputs: dict[str, torch.Tensor] | None = None
        self._steps = 0
        self.result: Result | None = None

    @property
    def is_over(self) -> bool:
        return self._steps == self._task.steps

    def reset(self, random: np.random.Generator) -> np.ndarray:
        self._inputs, self._steps, self.result = self._task.episodes(random, self._count), 0, None
        return self._observation()

    @torch.no_grad()
    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._inputs is None or self.is_over:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset() first.")
        given, shape = torch.tensor(np.array(action, float)), (*self._batch, self._task.actions)
        if given.shape != shape:
            raise ValueError(f"The action must have shape {shape}, got {tuple(given.shape)}.")
        state = None if self.result is None else self.result.state
        self.result = self._task.step(state, given, **self._inputs)
        self._steps += 1
        return self._observation(), self._task.reward(self.result).cpu().numpy().astype(float)

    def _observation(self) -> np.ndarray:
        seen = self._task.observe(self.result).expand(*self._batch, -1)
        return seen.cpu().numpy().astype(np.float32, order="C")


def _spaces(task: ControlTask) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
    box = gymnasium.spaces.Box
    return box(0, 1, (task.observations,), np.float32), box(-1, 1, (task.actions,), np.float32)
