"""Helpers for the time axis of a start's history: its length, and padding to a common length."""

import math

import torch
from torch import Tensor

from unsim_kernels.model.schedules import LIMITS

Start = dict[str, Tensor]

_FEWEST = 32


def rounded(steps: float, fewest: int = _FEWEST) -> int:
    """Round up to a power of two, since each length is compiled separately."""
    return max(1 << (math.ceil(steps) - 1).bit_length(), fewest)


def for_waves(reach: float) -> int:
    """The columns needed to interpolate a curve `reach` steps back."""
    return math.floor(reach) + 2


def largest(values: Tensor) -> float | None:
    """The largest of `values`, or `None` while they are traced or under vmap."""
    if torch.compiler.is_compiling():
        return None
    try:
        return float(values.detach().max()) if values.numel() else 0.0
    except RuntimeError:
        return None


def flat_before(curves: Tensor, columns: int, axis: int = -1) -> Tensor:
    """Pad `curves` to `columns` by repeating the oldest column, or keep only the last `columns`."""
    have = curves.shape[axis]
    index = torch.arange(have - columns, have, device=curves.device).clamp(min=0)
    return curves if have == columns else curves.index_select(axis, index)


def summed(values: Tensor, row: Tensor, rows: int) -> Tensor:
    """Add row `i` of `values` to row `row[i]` of a table of zeros: (..., rows, columns)."""
    # The sum runs along the last axis. Along the first, torch wakes its threads for any size.
    blank = values.new_zeros(*values.shape[:-2], values.shape[-1], rows)
    return blank.index_add(-1, row, values.mT).mT


def by_destination(start: Start, entered: Tensor) -> Tensor:
    """Split `entered`, the start's padded inflow counts, to (..., links, columns, destinations)."""
    links, columns = entered.shape[-2:]
    order = start["order"].unflatten(-2, (links, -1))
    stored = flat_before(start["entered"][..., -order.shape[-2] :], columns)
    earlier = start["mix"][..., None, :] * (stored - entered)[..., None]
    return flat_before(order, columns, -2) - earlier


def alike(starts: list[Start]) -> list[Start]:
    """Pad the starts to the same keys and trailing shapes, without changing their traffic."""
    like = {name: value for start in starts for name, value in start.items()}
    columns, edges = (max(x[name].shape[-1] for x in starts) for name in ("entered", "waiting"))
    ordered = "order" in like and any(x["order"].shape != x["mix"].shape for x in starts)

    def widened(start: Start) -> Start:
        batch = start["known"].shape[:-2]
        parts = {
            name: value.new_full(batch + value.shape[-2:], math.inf if name in LIMITS else math.nan)
            for name, value in like.items()
            if name not in start
        }
        parts |= start | {name: flat_before(start[name], columns) for name in ("entered", "left")}
        parts["waiting"] = flat_before(start["waiting"], edges)
        if ordered:
            parts["order"] = by_destination(start, parts["entered"]).flatten(-3, -2)
        return parts

    return [widened(start) for start in starts]
