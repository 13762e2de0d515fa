"""A fundamental diagram fitted to measured points, with no simulation."""

from typing import Any

import torch
from torch import Tensor

from unsim_torch.diagram import Diagram
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History
from unsim_torch.losses import squared_error
from unsim_torch.nn.diagrams import ConcaveDiagram

_WAVE_SPEED = 5.0  # m/s, the initial backward wave speed


def fit_diagram(
    density: Any,
    flow: Any,
    *,
    pieces: tuple[int, int] = (3, 2),
    steps: int = 400,
    lr: float = 0.05,
    **options: Any,
) -> tuple[Diagram, History]:
    """The concave diagram with the least squared error in flow, as a `Diagram` of one link.

    Args:
        density: (points,), veh/m.
        flow: (points,), veh/s. A point with a NaN in either is a gap.
        pieces: Straight pieces on the free-flow and the congested side. (1, 1) is a triangle.
        steps: The most steps of Adam.
        lr: Adam's initial learning rate.
        options: For `minimize`: `patience`, `seconds`, `checkpoint`, `progress`.
    """
    k, q = _points(density, flow)
    capacity, moving = q[q > 0].sort().values, (k > 0) & (q > 0)
    capacity = capacity[int(0.95 * len(capacity))]
    speed = (q / k)[moving & (k <= k[moving].median())].median()
    base = Diagram.triangle(speed, capacity, capacity / speed + capacity / _WAVE_SPEED)
    module = ConcaveDiagram(base, pieces=pieces, spread=10).to(k)
    history = minimize(
        lambda: squared_error(module().flow_at(k[None]), q),
        module,
        steps=steps,
        lr=lr,
        final_lr=lr / 50,
        problem=(k, q, pieces),
        **options,
    )
    with torch.no_grad():
        return module(), history


def _points(density: Any, flow: Any) -> tuple[Tensor, Tensor]:
    k, q = (torch.as_tensor(x).detach().to(torch.get_default_dtype()) for x in (density, flow))
    if k.dim() != 1 or k.shape != q.shape:
        raise ValueError(
            f"density and flow must both be (points,), got {tuple(k.shape)} and {tuple(q.shape)}."
        )
    bad = (k < 0) | (q < 0) | k.isinf() | q.isinf()
    if bad.any():
        raise ValueError(
            f"Point {int(bad.nonzero()[0])} has a negative or infinite value. Use NaN for a gap."
        )
    if ((k > 0) & (q > 0)).sum() < 3:
        raise ValueError("A diagram needs at least three points with positive density and flow.")
    if (median := k[k > 0].median()) > 2:
        raise ValueError(f"The median density is {median:g} veh/m. Convert to veh/m and veh/s.")
    seen = ~(k.isnan() | q.isnan())
    return k[seen], q[seen]
