"""Gauss-Newton steps, for a cheap loss whose curvature is known approximately."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from unsim_torch.fit.solve.loop import Diverged, Solver

_MOST_ITERATIONS, _TOLERANCE = 300, 1e-4  # These limit the conjugate gradient solver.
_TRIALS, _DAMPING_FACTOR = 20, 4.0
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-5


class Curvature(NamedTuple):
    """The Hessian is about `rows.T @ rows + diag(prior)`."""

    rows: Any  # a SciPy sparse array, (observations, unknowns)
    prior: np.ndarray  # (unknowns,)


class GaussNewton(Solver):
    """Levenberg-Marquardt on a float64 vector, with the exact gradient of `loss`.

    Conjugate gradients solve for each step, preconditioned by the damped prior precision. The
    preconditioned Hessian is the identity plus a matrix whose rank is at most the number of
    observations, so that number bounds the iterations.
    """

    def __init__(
        self,
        loss: Callable[[Tensor], Tensor],
        curvature: Callable[[Tensor], Curvature],
        start: Tensor,
    ) -> None:
        super().__init__()
        self._loss, self._curvature, self._damping = loss, curvature, _FIRST_DAMPING
        self.best = self._point = start
        self._value = float(loss(start))

    def score(self) -> float:
        return self._value

    def keep(self) -> None:
        self.best = self._point

    def advance(self) -> None:
        with torch.enable_grad():
            point = self._point.clone().requires_grad_()
            gradient = torch.autograd.grad(self._loss(point), point)[0].numpy()
        if not np.isfinite(gradient).all():
            raise Diverged("gradient")
        rows, prior = self._curvature(self._point)
        for _ in range(_TRIALS):
            diagonal = prior + self._damping
            trial = self._point - torch.from_numpy(_solve(rows, diagonal, gradient))
            if (value := float(self._loss(trial))) <= self._value:
                self._point, self._value = trial, value
                self._damping = max(self._damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                return
            self._damping *= _DAMPING_FACTOR


def _solve(rows: Any, diagonal: np.ndarray, target: np.ndarray) -> np.ndarray:
    shape, columns = (len(target),) * 2, rows.T
    hessian = LinearOperator(shape, lambda v: columns @ (rows @ v) + diagonal * v)
    inverse = LinearOperator(shape, lambda v: v / diagonal)
    return cg(hessian, target, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=inverse)[0]
