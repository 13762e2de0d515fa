"""Finds the compiled library, and calls it through `jax.ffi` with operands by name."""

import ctypes
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from unsim_kernels.native import sources

Arrays = dict[str, Array]
Shapes = dict[str, jax.ShapeDtypeStruct]

_OPERATIONS = ("reserve", *(x + y for x in ("load", "route", "respond") for y in ("", "_reverse")))


_refusal: str | None = None


def missing() -> str | None:
    """Why the library cannot be used and how to fix that, or `None` if no reason is known."""
    return _load_failure() or _refusal


@functools.cache
def register() -> None:
    """Register the operations with XLA. If XLA refuses them, `missing` reports the reason."""
    global _refusal
    # Until JAX starts, it only queues registrations, and a refused one would stop it from starting.
    jax.devices()
    try:
        for name in () if _load_failure() else _OPERATIONS:
            handler = jax.ffi.pycapsule(getattr(loaded(), f"unsim_{name}"))
            jax.ffi.register_ffi_target(f"unsim_{name}", handler, platform="cpu")
    except (AttributeError, RuntimeError) as error:
        _refusal = f"this jaxlib cannot use their library ({error}). {_cure()}"


@functools.cache
def _load_failure() -> str | None:
    folder = sources.library_folder()
    if (failure := folder / "failure.txt").exists() and not (folder / "baseline.so").exists():
        lines = failure.read_text(encoding="utf-8").splitlines()
        first = next((line for line in lines if "error" in line), " ".join(lines[:2]))
        return f"their build failed ({first.strip()} The whole message is in {failure}). {_cure()}"
    if not (folder / "baseline.so").exists():
        return f"they were not built from this source. {_cure()}"
    try:
        loaded()
    except (OSError, AttributeError) as error:
        return f"their library does not load ({error}). {_cure()}"
    return None


def _cure() -> str:
    if sources.in_checkout():
        return f"With a C++17 compiler on the path, run python {sources.CHECKOUT / 'build.py'}"
    return (
        "With a C++17 compiler on the path, install unsim-torch again with pip's "
        "--force-reinstall --no-deps --no-cache-dir"
    )


@functools.cache
def loaded() -> ctypes.CDLL:
    """The library for the widest vectors that this processor has."""
    folder = sources.library_folder()
    baseline, wide = ctypes.CDLL(str(folder / "baseline.so")), folder / "avx2.so"
    return ctypes.CDLL(str(wide)) if wide.exists() and baseline.unsim_has_avx2() else baseline


def call(
    operation: str,
    reads: dict[str, Any],
    updates: Arrays,
    makes: Shapes,
    settings: dict[str, int],
    rank: int = 0,
) -> Arrays:
    """Run an operation. Gives `updates`, changed in place, and new arrays as in `makes`.

    Under `vmap` every array gains a batch axis, of length 1 if it is only read and does not vary.
    """

    register()

    @custom_vmap
    def once(reads: Arrays, updates: Arrays) -> Arrays:
        results = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in updates.items()}
        results |= makes
        function = jax.ffi.ffi_call(
            f"unsim_{operation}",
            list(results.values()),
            input_output_aliases={number: number for number in range(len(updates))},
        )
        found = function(
            *updates.values(),
            *reads.values(),
            names=" ".join([*results, *updates, *reads, ""]),
            **{name: np.int64(value) for name, value in (settings | {"rank": rank}).items()},
        )
        return dict(zip(results, found, strict=True))

    @once.def_vmap
    def batched(size: int, varies: Any, reads: Arrays, updates: Arrays) -> tuple[Arrays, Any]:
        found = call(
            operation,
            {name: x if varies[0][name] else x[None] for name, x in reads.items()},
            {
                name: x if varies[1][name] else jnp.broadcast_to(x, (size, *x.shape))
                for name, x in updates.items()
            },
            {name: jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for name, x in makes.items()},
            settings,
            rank + 1,
        )
        return found, dict.fromkeys(found, True)

    return once(reads, updates)
