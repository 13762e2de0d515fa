"""XLA settings for these kernels alone. They go to `jax.jit`, so nothing global changes."""

from typing import Any


def options(platform: str) -> dict[str, Any]:
    return {}
