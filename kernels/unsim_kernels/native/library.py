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


@functools.cache
def missing() -> str | None:
    """Load the library. If that fails, say why and what would cure it."""
    folder = sources.library_folder()
    if not (folder / "baseline.so").exists():
        if sources.in_checkout():
            return (
                "they were not built from this checkout's source. With a C++17 compiler on the "
                f"path, run python {sources.CHECKOUT / 'build.py'}"
            )
        return (
            "no working C++17 compiler was found when unsim-torch was installed. Install one (g++ "
            "or clang++), and then unsim-torch again with pip's --force-reinstall --no-deps "
            "--no-cache-dir"
        )
    try:
        library = loaded()
    except OSError as error:
        return f"their library does not load ({error}). Install unsim-torch again on this machine"
    for name in _OPERATIONS:
        handler = jax.ffi.pycapsule(getattr(library, f"unsim_{name}"))
        jax.ffi.register_ffi_target(f"unsim_{name}", handler, platform="cpu")
    return None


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
