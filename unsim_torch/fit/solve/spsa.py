"""Simultaneous perturbation stochastic approximation, the usual gradient-free baseline."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath
from unsim_torch.fit.solve.checkpoint import Checkpoint
from unsim_torch.fit.solve.loop import Diverged, History, Solver, Stopping, label_of, seeded, solve


@torch.no_grad()
def spsa(
    loss: Callable[[Tensor], Tensor | float],
    start: Tensor,
    *,
    a: float,
    c: float,
    stability: float = 100.0,
    alpha: float = 0.602,
    gamma: float = 0.101,
    steps: int | None = None,
    seconds: float | None = None,
    project: Callable[[Tensor], Tensor] | None = None,
    score_every: int = 10,
    seed: int = 0,
    progress: bool | str = False,
    checkpoint: FilePath | None = None,
    problem: Any = (),
) -> tuple[Tensor, History]:
    """Minimise `loss(x)` with two evaluations a step, and return the best `x` that was scored.

    Step k moves every entry by plus or minus `c / k**gamma` to estimate the gradient, and
    descends with the gain `a / (stability + k)**alpha`.

    Args:
        steps: The most steps to take. Give this, `seconds` or both.
        seconds: Stop after this much time.
        project: Maps a point to the nearest allowed one. `loss` sees only such points.
        score_every: Steps between evaluations of the point itself, which make the history.
        progress: Show a progress bar, with this label if it is text.
        checkpoint: As for `minimize`, as is `problem`. Time spent before a resume counts towards
            `seconds`.
    """
    if steps is None and seconds is None:
        raise ValueError("SPSA needs a budget. Pass steps, seconds or both.")
    stopping = Stopping(steps, seconds, score_every=score_every)
    a, c = number("a", a, positive=True), number("c", c, positive=True)
    gains = _Gains(a, c, number("stability", stability, least=0), alpha, gamma)
    solver = _Spsa(loss, start, gains, project or (lambda x: x), seed)
    file = Checkpoint(checkpoint, ("spsa", problem, start, gains, stopping.score_every, seed))
    if saved := file.load(math.inf if steps is None else steps):
        solver.restore(saved)
    history = solve(solver, stopping, file, label_of(progress, "SPSA"))
    return solver.best, history


class _Gains(NamedTuple):
    a: float
    c: float
    stability: float
    alpha: float
    gamma: float


class _Spsa(Solver):
    warning = "SPSA diverged at step {step}, and returns the best point so far. Lower a."

    def __init__(
        self,
        loss: Callable[[Tensor], Tensor | float],
        start: Tensor,
        gains: _Gains,
        allowed: Callable[[Tensor], Tensor],
        seed: int,
    ) -> None:
        super().__init__()
        self._loss, self._gains, self._allowed, self._seed = loss, gains, allowed, seed
        self.best = self._point = allowed(start.detach().clone())

    def score(self) -> float:
        if not math.isfinite(value := float(self._loss(self._point))):
            raise Diverged("loss")
        return value

    def keep(self) -> None:
        self.best = self._point.clone()

    def advance(self) -> None:
        point, step, (a, c, stability, alpha, gamma) = self._point, self.step + 1, self._gains
        with seeded(self._seed, step):
            signs = (2 * torch.randint(2, point.shape, device="cpu") - 1).to(point)
        width = c / step**gamma
        up, down = (float(self._loss(self._allowed(point + x * signs))) for x in (width, -width))
        point = point - a / (stability + step) ** alpha * (up - down) / (2 * width) * signs
        if not point.isfinite().all():
            raise Diverged("point")
        self._point = self._allowed(point)

    def state(self) -> dict[str, Any]:
        return super().state() | {"point": self._point, "best": self.best}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.best, self._point = (state[name].to(self._point) for name in ("best", "point"))
