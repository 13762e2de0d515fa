"""Whether a gradient shows the trend of a loss, or only its roughness."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch._layer.inputs import as_tensor, check_shape
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result

_BOUNDED = ("turning_fraction", "spillback")  # A central difference could leave their range.


class Trend(NamedTuple):
    """How slopes compare with differences. `...` is the shape of the loss.

    Attributes:
        cosine: (...). Near 1, the gradient points along the trend. Near 0 it is noise.
        ratio: (...), the size of the slopes over that of the differences. It should be near 1.
        slopes: (..., directions), the change in the loss that the gradient predicts.
        differences: (..., directions), the change between the two runs.
    """

    cosine: Tensor
    ratio: Tensor
    slopes: Tensor
    differences: Tensor


def gradient_trend(
    layer: TrafficLayer,
    loss: Callable[[Result], Tensor],
    by: str = "demand",
    *,
    directions: int = 16,
    change: float = 0.02,
    seed: int = 0,
    **inputs: Any,
) -> Trend:
    """Compare the gradient of `loss` with central differences along random directions.

    A direction moves each origin's demand, or each link's or node's value, up or down by the share
    `change`. A toll moves by that share of its link's free-flow time, an offset by that share of
    its cycle, and a route bias by `change`. The test takes one gradient and two runs for each
    direction, and leaves `.grad` alone.

    Args:
        loss: From a `Result` to a scalar, or to a few losses that then share the runs.
        by: The input of `forward` to vary.
        inputs: Passed to the layer. They may include `by`, without batch axes.
    """
    if not isinstance(directions, int) or directions < 2:
        raise ValueError(f"directions must be a whole number from 2 up, got {directions!r}.")
    if number("change", change, positive=True) >= 1:
        raise ValueError(f"change is a share, and must be below 1, got {change}.")
    value = layer.value(by)
    if by in _BOUNDED:
        raise ValueError(f"{by} cannot move freely both ways. Test another input, such as demand.")
    if (given := inputs.pop(by, None)) is not None:
        given = as_tensor(by, given, value)
        check_shape(layer._plan, by, given)
        if given.dim() > value.dim():
            raise ValueError(f"{by} has batch axes, {tuple(given.shape)}. Pass one sample.")
        value = given
    value = value.detach()
    moves = change * _signs(layer, by, value, directions, seed) * _unit(layer, by, value)

    def losses(point: Tensor) -> Tensor:
        return loss(layer(**inputs, **{by: point}))

    with torch.enable_grad():
        point = value.clone().requires_grad_()
        here = losses(point)
        if not (isinstance(here, Tensor) and here.requires_grad):
            raise ValueError("loss must return a tensor that depends on the Result, not detached.")
        gradients = [
            torch.autograd.grad(part, point, retain_graph=True, materialize_grads=True)[0]
            for part in here.flatten()
        ]
    shape = here.shape
    del here  # This frees the run's history.
    slopes = 2 * torch.stack(gradients).reshape(*shape, -1) @ moves.reshape(directions, -1).T
    with torch.no_grad():
        differences = torch.stack([losses(value + x) - losses(value - x) for x in moves], -1)
    if not (differences.any() or slopes.any()):
        raise ValueError(f"The loss does not change with {by}, so it has no trend to compare.")
    slopes = slopes.to(differences)
    # The slopes are scaled first, since the square of a chaotic slope can overflow.
    tiny = torch.finfo(slopes.dtype).tiny
    largest = slopes.abs().amax(-1).clamp(min=tiny)
    scaled, size = slopes / largest[..., None], differences.norm(dim=-1)
    cosine = (scaled * differences).sum(-1) / (scaled.norm(dim=-1) * size).clamp(min=tiny)
    return Trend(cosine, largest * scaled.norm(dim=-1) / size, slopes, differences)


def _signs(layer: TrafficLayer, by: str, value: Tensor, directions: int, seed: int) -> Tensor:
    """A random sign for each direction and row: (directions, ...), to broadcast with `value`."""
    plan, generator = layer._plan, torch.Generator().manual_seed(seed)
    rows = list(range(len(value))) if value.dim() else [0]
    if by == "demand":
        rows = [plan.scenario.origin_index(origin) for origin, _ in plan.od_pairs]
    if by == "route_demand":
        rows = [plan.scenario.origin_index(route.origin) for route in layer.routes]
    signs = 2 * torch.randint(2, (directions, max(rows) + 1), generator=generator)[:, rows] - 1
    return signs.reshape(directions, *value.shape[:1], *[1] * (value.dim() - 1)).to(value)


def _unit(layer: TrafficLayer, by: str, value: Tensor) -> Tensor:
    """The scale of each entry of the input `by`, which `change` multiplies."""
    if by == "signal_offset":
        return value.new_tensor([signal.cycle for signal in layer._plan.scenario.signals])
    if by == "route_bias":
        return torch.ones_like(value)
    if by == "toll":
        time = layer._plan.length.to(value) / layer.value("free_flow_speed").detach()
        return time.clamp(min=layer._plan.settings.dt)[:, None].expand_as(value).to(value)
    return value.nan_to_num(posinf=0)
