"""Reading cumulative curves, which are stored at the steps and linear between them.

A table of curves is (..., rows, steps + 1). Times are in steps, and in the widest float, because
a measure is a small difference of large counts.
"""

import torch
from torch import Tensor


def wide(like: Tensor) -> torch.dtype:
    return torch.float32 if like.device.type == "mps" else torch.float64


def known(value: Tensor, formula: Tensor) -> Tensor:
    """`value`, differentiated as `formula`: for a value that was cleaned of rounding."""
    return value.detach() + (formula - formula.detach())


def divide(top: Tensor, bottom: Tensor, valid: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """`top / bottom` where `valid`, with no NaN in the gradient elsewhere."""
    return torch.where(valid, top / torch.where(valid, bottom, 1), otherwise)


def residue(count: Tensor, dtype: torch.dtype) -> Tensor:
    """The vehicles that rounding in `dtype` can leave between two curves near `count`."""
    return (1e-9 if dtype == torch.float64 else 5e-4) + 2 * torch.finfo(dtype).eps * count.detach()


def pick(table: Tensor, row: Tensor, step: Tensor) -> Tensor:
    """Entries at `row` and `step`, which broadcast to S and serve the whole batch: (..., *S)."""
    index = row * table.shape[-1] + step.clamp(0, table.shape[-1] - 1)
    values = table.flatten(-2).index_select(-1, index.flatten())
    return values.reshape(table.shape[:-2] + index.shape).to(wide(table))


def pick_each(table: Tensor, row: Tensor, step: Tensor) -> Tensor:
    """As `pick`, for a `step` that has the batch axes itself."""
    index = row * table.shape[-1] + step.clamp(0, table.shape[-1] - 1)
    values = table.flatten(-2).gather(-1, index.flatten(table.dim() - 2))
    return values.reshape(index.shape).to(wide(table))


def split(time: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The step that holds `time`, and how far into it `time` lies."""
    step = time.detach().floor().clamp(0, steps - 1)
    return step.long(), time - step


def value_at(table: Tensor, row: Tensor, time: Tensor) -> Tensor:
    step, part = split(time, table.shape[-1] - 1)
    return torch.lerp(pick(table, row, step), pick(table, row, step + 1), part)


def integral_to(table: Tensor, row: Tensor, time: Tensor) -> Tensor:
    """The area under the curves from time 0."""
    step, part = split(time, table.shape[-1] - 1)
    before, after = pick(table, row, step), pick(table, row, step + 1)
    total = pick(table.cumsum(-1, dtype=wide(table)), row, step)
    ends = before + pick(table, row, torch.zeros_like(step))
    return total - ends / 2 + part * (before + part * (after - before) / 2)


def look_back(table: Tensor, row: Tensor, step: Tensor, lag: Tensor) -> Tensor:
    """The curves `lag` before `step`. At a whole lag, the derivative is the simulator's."""
    whole = lag.detach().floor()
    last = step - whole.clamp(max=table.shape[-1]).long()
    after = pick_each(table, row, last)
    return after - (lag - whole) * (after - pick_each(table, row, last - 1))
