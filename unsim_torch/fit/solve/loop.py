"""The loop that every fit runs: score a point, keep the best, decide whether to stop, advance."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from unsim_torch._core.compiling import Progress
from unsim_torch._core.errors import number, warn, whole
from unsim_torch.fit.solve.checkpoint import Checkpoint


@dataclass
class History:
    """The course of a fit, with one entry for each point that was scored.

    Attributes:
        step: The number of updates made before the point. The first entry is the starting point.
        loss: The loss there, or the validation score if the fit had one.
        seconds: Time since the start, compiling included.
        stopped: Why the fit ended: "steps", "seconds", "converged" or "diverged".
    """

    step: list[int] = field(default_factory=list)
    loss: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    stopped: str = "steps"

    @property
    def best(self) -> int:
        """Position of the entry with the lowest loss, whose parameters are the ones kept."""
        return int(np.argmin(self.loss))

    def record(self, step: int, loss: float, seconds: float) -> bool:
        """Add an entry, and say whether it is the best so far."""
        best = loss < min(self.loss, default=math.inf)
        self.step.append(step)
        self.loss.append(loss)
        self.seconds.append(seconds)
        return best

    def __repr__(self) -> str:
        if not self.loss:
            return "History()"
        return (
            f"History({self.step[-1]} steps in {self.seconds[-1]:.1f} s, loss {self.loss[0]:.4g} "
            f"to {min(self.loss):.4g}, stopped={self.stopped!r})"
        )


@contextmanager
def seeded(seed: int, *stream: int) -> Iterator[None]:
    """Seed torch's CPU generator from the arguments within the block, and restore it afterwards."""
    mixed = np.random.SeedSequence(whole("seed", seed), spawn_key=stream).generate_state(1)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(mixed[0]))
        yield


@dataclass(frozen=True)
class Stopping:
    """When a fit is scored, and when it ends. `minimize` describes the fields."""

    steps: int | None = None
    seconds: float | None = None
    patience: int | None = None
    tolerance: float = 1e-3
    score_every: int = 1

    def __post_init__(self) -> None:
        for name, least in (("steps", 0), ("patience", 1), ("score_every", 1)):
            if vars(self)[name] is not None:
                vars(self)[name] = whole(name, vars(self)[name], least)
        if self.seconds is not None:
            number("seconds", self.seconds, positive=True)
        vars(self)["tolerance"] = number("tolerance", self.tolerance, least=0)

    def has_stalled(self, losses: list[float]) -> bool:
        if self.patience is None or len(losses) <= self.patience:
            return False
        before = min(losses[: -self.patience])
        return min(losses[-self.patience :]) >= before - self.tolerance * abs(before)


class Diverged(Exception):
    """Raised by a solver, with the name of the quantity that is not finite."""


class Solver(ABC):
    """An optimisation method, which holds all the state that changes during a fit."""

    warning = (
        "The {what} is not finite at step {step}, so the fit stops with the best parameters so "
        "far. Lower the learning rate."
    )

    def __init__(self) -> None:
        self.step, self.elapsed, self.history = 0, 0.0, History()

    def prepare(self, last: bool) -> None:  # noqa: B027
        """Compute what `score` and `advance` share. If `last`, no `advance` follows."""

    @abstractmethod
    def score(self) -> float:
        """The score of the current point. Lower is better."""

    @abstractmethod
    def keep(self) -> None:
        """Remember the current point as the best so far."""

    @abstractmethod
    def advance(self) -> None:
        """Move to the next point."""

    def finish(self) -> None:  # noqa: B027
        """Called once when the fit has ended."""

    def record(self, score: float) -> None:
        if self.history.record(self.step, score, self.elapsed):
            self.keep()

    def state(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {"step": self.step, "elapsed": self.elapsed, "history": vars(self.history)}

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self.elapsed = state["step"], state["elapsed"]
        self.history = History(**state["history"])


def solve(
    solver: Solver, stopping: Stopping, file: Checkpoint | None = None, label: str | None = None
) -> History:
    """Run `solver` from its current step. With a `label`, show a progress bar."""
    history, began = solver.history, time.perf_counter() - solver.elapsed
    file = file or Checkpoint(None, ())
    bar = Progress(desc=label, total=stopping.steps, initial=solver.step, disable=not label)
    with bar, file:
        try:
            while True:
                solver.elapsed = time.perf_counter() - began
                file.remember(**solver.state())
                finished = solver.step == stopping.steps
                last = finished or solver.elapsed >= (stopping.seconds or math.inf)
                solver.prepare(last)
                if last or solver.step % stopping.score_every == 0:
                    if not math.isfinite(score := solver.score()):
                        raise Diverged("score")
                    solver.elapsed = time.perf_counter() - began
                    solver.record(score)
                    bar.set_postfix_str(f"loss {score:.4g}", refresh=False)
                    if last:
                        history.stopped = "steps" if finished else "seconds"
                        break
                    if stopping.has_stalled(history.loss):
                        history.stopped, bar.total = "converged", solver.step
                        break
                solver.advance()
                solver.step += 1
                bar.update()
        except Diverged as what:
            if solver.step == 0 and not (history.loss and str(what) == "point"):
                raise ValueError(
                    f"The {what} is not finite at the start. Check the data and the loss."
                ) from None
            history.stopped = "diverged"
            warn(solver.warning.format(what=what, step=solver.step))
    solver.finish()
    return history


def label_of(progress: bool | str, usual: str) -> str | None:
    """The `label` for `solve`, from a fitting function's argument `progress`."""
    return progress if isinstance(progress, str) else usual if progress else None
