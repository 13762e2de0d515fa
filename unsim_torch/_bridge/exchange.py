"""Tensors to JAX and back by DLPack, and the start of JAX itself."""

import functools
import os
import sys
import threading
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.memory_limits import make_room_for_threads

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_ALIGNMENT = 256  # bytes, the most that XLA asks of a buffer on a GPU
_starting = threading.Lock()
_started_in: int | None = None


def to_jax(tensor: Tensor) -> Any:
    """Convert a tensor for a compiled program. A contiguous tensor shares its memory."""
    if not tensor.data_ptr():  # The zero tangents of forward mode have no memory.
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor)
    tensor = tensor.detach().resolve_neg().contiguous()
    if not tensor.is_cpu:
        return _from_gpu(tensor)
    # JAX releases a NumPy array on a Python thread, but a tensor on one of its own threads, which
    # aborts the process if Python is exiting by then.
    return np.from_dlpack(tensor)


def _from_gpu(tensor: Tensor) -> Any:
    # JAX copies an unaligned slice only on a CPU, and torch exports only from its current device.
    aligned = tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor
    with torch.cuda.device(tensor.device if tensor.is_cuda else -1):
        return jax.dlpack.from_dlpack(aligned)


def zeros(shape: tuple[int, ...], like: Tensor) -> Any:
    """Equal to `to_jax(like.new_zeros(shape))`, but several times faster on a CPU."""
    if like.is_cpu:
        return np.zeros(shape, np.float64 if like.dtype == torch.float64 else np.float32)
    return to_jax(like.new_zeros(shape))


def to_torch(array: Any) -> Tensor:
    """Share the array's memory. This waits for JAX, so torch may then overwrite the inputs."""
    if not isinstance(array, jax.Array):
        return torch.from_dlpack(array)
    # A finished array can be exported without stream synchronisation, which is faster.
    return torch.from_dlpack(array.block_until_ready().__dlpack__())


def start() -> None:
    """Start JAX on first use, without letting it reserve most of a GPU's memory."""
    global _started_in
    if _started_in == os.getpid():
        return
    if _started_in is not None:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Call the "
            "layer in the main process, or spawn the workers: "
            'DataLoader(..., multiprocessing_context="spawn").'
        )
    with _starting:
        make_room_for_threads()
        chosen = _PREALLOCATE in os.environ
        os.environ.setdefault(_PREALLOCATE, "false")
        try:
            jax.devices()
        finally:
            if not chosen:
                del os.environ[_PREALLOCATE]
        _started_in = os.getpid()


def _note_fork() -> None:
    """In a forked child, note whether other code had started JAX. No public API tells that."""
    global _started_in
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    if has_started and _started_in is None:
        _started_in = os.getppid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@functools.cache
def jax_device(device: torch.device) -> Any:
    """JAX's name for `device`."""
    start()
    try:
        platform = "gpu" if device.type == "cuda" else device.type
        found = jax.local_devices(backend=platform)
        # A process may see only some GPUs, so a position in this list is not torch's index.
        return next(
            x for x in found if platform == "cpu" or x.local_hardware_id == (device.index or 0)
        )
    except (RuntimeError, StopIteration):
        cure = ', or install JAX for CUDA (pip install "jax[cuda13]", or cuda12 to match torch)'
        raise RuntimeError(
            f"The layer is on {device}, which the installed JAX cannot use: it runs on "
            f"{jax.default_backend()}. Keep the layer and its inputs on the CPU with .cpu(), which "
            f"passes gradients{cure if device.type == 'cuda' else ''}."
        ) from None
