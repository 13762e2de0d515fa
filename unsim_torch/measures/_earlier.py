"""The fundamental diagrams by step, for a run cut with `until=` and continued under others."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_torch._core.errors import warn
from unsim_torch._start.columns import largest

EARLIER = "diagrams by step"  # (diagram values of all links, steps), or one column if constant


def diagrams_by_step(
    inputs: dict[str, Tensor], apex: int, earlier: Tensor | None, first: int, stop: int
) -> Tensor:
    """`earlier` up to step `first`, and from there to `stop` the diagrams among `inputs`."""
    parts = [
        inputs[name].flatten(-2) if "diagram" in name else inputs[name] for name in _names(inputs)
    ]
    # Padding by `apex` rows lets the row count tell diagrams with different apexes apart.
    now = pad(torch.cat(torch.broadcast_tensors(*parts), -1), (0, apex))[..., None]
    if earlier is None:
        return now
    if earlier.shape[-2] != now.shape[-2]:
        warn(
            "The diagrams have other pieces than before the cut, so the measures use these for the "
            "whole run. Measure the earlier part on its own result."
        )
        return now
    if not (earlier.requires_grad or now.requires_grad) and largest((earlier - now).abs()) == 0:
        return now
    shape = torch.broadcast_shapes(earlier.shape[:-1], now.shape[:-1])
    return torch.cat([earlier.expand(*shape, first), now.expand(*shape, stop - first)], -1)


def as_inputs(inputs: dict[str, Tensor], apex: int) -> dict[str, Tensor]:
    """The diagrams of `inputs[EARLIER]` by name, with the steps as their last batch axis."""
    names = _names(inputs)
    values = pad(inputs[EARLIER].mT, (0, -apex))
    found = dict(zip(names, values.chunk(len(names), -1), strict=True))
    if "diagram_flow" in inputs:
        return {k: x.unflatten(-1, (-1, inputs[k].shape[-1])) for k, x in found.items()}
    return found


def _names(inputs: dict[str, Tensor]) -> tuple[str, ...]:
    if "diagram_flow" in inputs:
        return "diagram_density", "diagram_flow"
    return "free_flow_speed", "capacity", "jam_density"
