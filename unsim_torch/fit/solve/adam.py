"""Gradient descent by Adam on the parameters of a module."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number, whole
from unsim_torch._core.files import FilePath
from unsim_torch.fit.solve.checkpoint import Checkpoint, Simulated
from unsim_torch.fit.solve.loop import (
    Diverged,
    History,
    Solver,
    Stopping,
    label_of,
    seeded,
    solve,
)

_ROUNDING = 1e-5  # The relative difference up to which two losses count as equal.


def minimize(
    loss: Callable[[], Tensor],
    module: nn.Module,
    *,
    steps: int,
    lr: float,
    final_lr: float | None = None,
    betas: tuple[float, float] = (0.9, 0.999),
    clip: float | None = None,
    project: Callable[[], object] | None = None,
    score: Callable[[], Tensor | float] | None = None,
    score_every: int = 1,
    patience: int | None = None,
    tolerance: float = 1e-3,
    seconds: float | None = None,
    seed: int = 0,
    progress: bool | str = False,
    checkpoint: FilePath | None = None,
    problem: Any = (),
) -> History:
    """Lower `loss()` by Adam on `module`'s parameters, and leave the best ones in it.

    Args:
        loss: Returns a scalar. Random numbers drawn on the CPU inside it depend only on `seed`
            and the step.
        steps: The most updates to make.
        lr: Adam's learning rate.
        final_lr: If given, the rate falls to this along half a cosine over `steps`.
        betas: Adam's decay rates.
        clip: The largest norm of the gradient.
        project: Called without gradients after each update, to change parameters in place.
        score: Judges parameters in place of the loss: for validation, or when the loss is
            random. Called without gradients, in eval mode.
        score_every: Steps between entries of the history. The last step always has one.
        patience: Stop once this many entries bring a relative gain below `tolerance`.
        seconds: Stop after this much time.
        progress: Show a progress bar, with this label if it is text.
        checkpoint: A file to save to. If it exists the fit resumes from it, and ends where an
            uninterrupted one would. `steps` may be raised, unless `final_lr` is set.
        problem: What `loss` depends on (layers, observations, tensors, numbers, in a tuple).
            A checkpoint of another problem, start or setting is refused.
    """
    steps, lr = whole("steps", steps), number("lr", lr, positive=True)
    stopping = Stopping(steps, seconds, patience, tolerance, score_every)
    for name, value in (("final_lr", final_lr), ("clip", clip)):
        if value is not None:
            number(name, value, positive=True)
    rate = cosine(lr, final_lr or lr, steps)
    adam = Adam(loss, module, rate, betas=betas, clip=clip, project=project, judge=score, seed=seed)
    checks = stopping.score_every, patience, stopping.tolerance
    schedule = lr, final_lr and (final_lr, steps), betas, clip, *checks
    file = Checkpoint(checkpoint, (problem, module, schedule, seed))
    if saved := file.load(steps, adam.began_alike if isinstance(problem, Simulated) else None):
        adam.restore(saved)
    return solve(adam, stopping, file, label_of(progress, "Fitting"))


def cosine(first: float, last: float, steps: int) -> Callable[[int], float]:
    """A learning rate by step, which falls along half a cosine."""
    return lambda step: last + (1 + math.cos(math.pi * step / max(steps, 1))) / 2 * (first - last)


class Adam(Solver):
    """Adam as a `Solver`. `rate` maps a step to its learning rate.

    `judge` is the `score` of `minimize`. With `unit`, every gradient is scaled to a norm of 1. With
    `keep_last`, the module ends at the last point that was scored, and not at the best.
    """

    def __init__(
        self,
        loss: Callable[[], Tensor],
        module: nn.Module,
        rate: Callable[[int], float],
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        clip: float | None = None,
        unit: bool = False,
        project: Callable[[], object] | None = None,
        judge: Callable[[], Tensor | float] | None = None,
        keep_last: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._learned = [x for x in module.parameters() if x.requires_grad]
        if not self._learned:
            raise ValueError("The module has no parameters to fit. Check learn= and requires_grad.")
        self._loss, self._module, self._rate, self._seed = loss, module, rate, seed
        self._clip, self._unit, self._project, self._judge = clip, unit, project, judge
        self._optimizer = torch.optim.Adam(self._learned, betas=betas)
        self._keep_last = keep_last
        self._best: dict[str, Any] = {}

    def prepare(self, last: bool) -> None:
        with seeded(self._seed, self.step), torch.set_grad_enabled(not last):
            self._current = self._loss()
        if not self._current.isfinite():
            raise Diverged("loss")

    def score(self) -> float:
        if self._judge is None:
            return self._current.item()
        modes = [(part, part.training) for part in self._module.modules()]
        self._module.eval()
        try:
            with seeded(self._seed), torch.no_grad():
                return float(self._judge())
        finally:
            for part, mode in modes:
                part.training = mode

    def record(self, score: float) -> None:
        if self.history.record(self.step, score, self.elapsed) or self._keep_last:
            self.keep()

    def keep(self) -> None:
        self._best = copy.deepcopy(self._module.state_dict())

    def advance(self) -> None:
        self._optimizer.param_groups[0]["lr"] = self._rate(self.step)
        self._optimizer.zero_grad()
        self._current.backward(inputs=self._learned)
        del self._current  # Otherwise two simulations' histories would be in memory at once.
        gradients = [p.grad for p in self._learned if p.grad is not None]
        if not all(x.isfinite().all() for x in gradients):
            raise Diverged("gradient")
        if self._unit and (norm := nn.utils.get_total_norm(gradients)) > 0:
            for gradient in gradients:
                gradient /= norm
        if self._clip is not None:
            nn.utils.clip_grad_norm_(self._learned, self._clip)
        self._optimizer.step()
        if self._project is not None:
            with torch.no_grad():
                self._project()

    def finish(self) -> None:
        self._optimizer.zero_grad()
        self._module.load_state_dict(self._best)

    def state(self) -> dict[str, Any]:
        own = {"module": self._module.state_dict(), "optimizer": self._optimizer.state_dict()}
        return super().state() | own | {"best": self._best}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._module.load_state_dict(state["module"])
        self._optimizer.load_state_dict(state["optimizer"])
        self._best = state["best"]

    @torch.no_grad()
    def began_alike(self, state: dict[str, Any]) -> bool:
        """Whether a saved fit has this one's shapes, learning rate and first loss."""
        saved = _shapes(state.get("module", {}))
        if saved != _shapes(self._module.state_dict()) or not state["step"]:
            return False
        last_rate, first = state["optimizer"]["param_groups"][0]["lr"], state["history"]["loss"][0]
        same_rate = math.isclose(last_rate, self._rate(state["step"] - 1))
        return same_rate and math.isclose(first, float(self._loss()), rel_tol=_ROUNDING)


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(value, "shape", None) for name, value in state.items()}
