"""The end of a run as a start: its last steps, with counts relative to the final outflow count."""

import math

import torch
from torch import Tensor

from unsim_kernels.model.schedules import LIMITS
from unsim_kernels.model.traffic import recent_steps
from unsim_kernels.state.records import State
from unsim_torch._start.columns import Start, flat_before, for_waves, largest, rounded, summed
from unsim_torch._start.outline import Outline
from unsim_torch.measures._curves import divide, known, residue

# Vehicles that have waited longer keep their destinations but lose their FIFO order, which bounds
# the size of a gridlock's state.
_LONGEST_WAIT = 3 * 3600.0  # s


def rebase(outline: Outline, state: State, steps: int, reach: float) -> Start:
    """Make a start of `state`, whose curves cover `steps`. A wave takes at most `reach` steps."""
    links, gone = len(outline.receiver_of), state.left[..., -1:]
    noise = residue(gone, gone.dtype)
    queues = _Queues(state) if outline.destinations else None
    depth = queues.deepest(slice(links), outline) if queues and len(outline.destinations) > 1 else 0
    columns = min(rounded(max(for_waves(reach), depth + 1)), max(steps, depth) + 1)
    entered, left = (flat_before(x, columns) - gone for x in (state.entered, state.left))
    start = {
        "entered": entered,
        "left": left,
        "known": torch.full_like(left[..., :1, :1], columns - 1),
        "flow": torch.full_like(gone, math.inf),
    }
    queue = (state.wanted[..., -1:] - state.departed[..., -1:]).relu()
    queue = known(queue, state.wanted[..., -1:] - state.departed[..., -1:])
    if queues is None:
        start["waiting"] = queue
    else:
        count, order = queues.last(slice(links), columns if depth else 1)
        oldest = order[..., 0, :].clamp(min=0)
        total = oldest.sum(-1, keepdim=True)
        start["mix"] = divide(oldest, total, total > noise, 1 / len(outline.destinations))
        if depth:  # The FIFO history may be longer or shorter than the state's curves.
            beyond = torch.arange(columns, 0, -1, device=gone.device) > state.entered.shape[-1]
            start["entered"] = torch.where(beyond, entered.minimum(count - gone), entered)
            order = (
                order - start["mix"][..., None, :] * (count - gone - start["entered"])[..., None]
            )
        start["order"] = order.flatten(-3, -2)
        start["waiting"] = _waiting(outline, queues, queue)
        if state.memory.shape[-2] > 1:
            start[outline.rule] = state.memory[..., :-1, :].clone()
    for name in LIMITS:
        if (limit := getattr(state, name)) is not None:
            limit = flat_before(limit, recent_steps(outline.dt))
            start[name] = torch.where(limit < 0, math.nan, limit / outline.dt)
    return start


class _Queues:
    """Access to a state's FIFO history, in which the rows of the queues lie end to end."""

    def __init__(self, state: State) -> None:
        self._state, self._depth = state, state.depth.long()
        self._last = (self._depth + 1).cumsum(-2) - 1
        edge, lag = state.front[..., :1].long(), state.front[..., 1:]
        before, after = self._rows(
            state.queue, slice(None), torch.cat([1 - edge, -edge], -1)
        ).unbind(-2)
        self._gone = after - lag * (after - before) - state.held

    def deepest(self, which: slice, outline: Outline) -> int:
        most = math.ceil(_LONGEST_WAIT / outline.dt) - 1
        depth = largest(self._depth[..., which, :])
        return min(self._state.queue.shape[-2] if depth is None else int(depth), most)

    def last(self, which: slice, columns: int) -> tuple[Tensor, Tensor]:
        """The last `columns` inflow counts: in total, and by destination less the outflow."""
        age = torch.arange(columns - 1, -1, -1, device=self._last.device)
        count = self._rows(self._state.queue_count, which, age)[..., 0]
        return count, self._rows(self._state.queue, which, age) - self._gone[..., which, None, :]

    def _rows(self, table: Tensor, which: slice, age: Tensor) -> Tensor:
        row = self._last[..., which, :] - age.minimum(self._depth[..., which, :])
        index = row.flatten(-2)[..., None].expand(*row.shape[:-2], -1, table.shape[-1])
        return table.gather(-2, index).unflatten(-2, row.shape[-2:])


def _waiting(outline: Outline, queues: _Queues, queue: Tensor) -> Tensor:
    origin, destination = (
        torch.tensor(x, dtype=torch.long, device=queue.device)
        for x in (outline.pair_origin, outline.pair_destination)
    )
    if len(outline.pairs) == len(outline.origins):  # With one pair per origin, order is irrelevant.
        return queue[..., origin, :]
    origins = slice(len(outline.receiver_of), None)
    by_destination = queues.last(origins, queues.deepest(origins, outline) + 1)[1]
    curves = by_destination.transpose(-1, -2)[..., origin, destination, :]
    waiting = known(curves[..., -1:].relu(), curves[..., -1:])
    total = summed(waiting, origin, len(outline.origins))
    # Scaling to the origin's total queue keeps rounding from building up over rolling runs.
    scaled = waiting * divide(queue, total, total > 0)[..., origin, :]
    return curves + (scaled - curves[..., -1:]).detach()
