"""A batch shared out among the CPU's cores.

A step of a small network is too little work for XLA to spread, so one call keeps one core busy.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import torch

from unsim_torch._bridge import exchange
from unsim_torch._bridge.programs import Arrays

_FEWEST_RUNS = 4  # in a share; fewer do not pay for the threads and the copy that joins them


def count_shares(runs: int) -> int:
    """Equal shares, so that they use one compiled program. `torch.set_num_threads` caps them."""
    most = min(torch.get_num_threads(), runs // _FEWEST_RUNS)
    return next((shares for shares in range(most, 1, -1) if runs % shares == 0), 1)


def split(arrays: Arrays, names: Any, shares: int, axis: int = 0) -> list[Arrays]:
    """`arrays` for each share, with those in `names` cut along `axis`."""
    if shares == 1:
        return [arrays]
    cut = {name: exchange.to_torch(arrays[name]).chunk(shares, axis) for name in names}
    return [arrays | {name: exchange.to_jax(cut[name][k]) for name in cut} for k in range(shares)]


def join(parts: list[Arrays], axis: int = 0) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    return {
        name: exchange.to_jax(torch.cat([exchange.to_torch(part[name]) for part in parts], axis))
        for name in parts[0]
    }


def each(function: Callable[..., Any], calls: list[tuple[Any, ...]], double: bool) -> list[Any]:
    """`function(*call)` for each call, side by side."""

    def finish(call: tuple[Any, ...]) -> Any:
        with jax.enable_x64(double):  # a setting of the thread
            return jax.block_until_ready(function(*call))

    if len(calls) == 1:
        return [function(*calls[0])]
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(finish, calls))
