"""XLA settings for these kernels alone. They go to `jax.jit`, so nothing global changes."""

from functools import cache
from typing import Any

import jax

_CPU: dict[str, Any] = {
    # The older code generator compiles these loops in less than half the time.
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def options(platform: str) -> dict[str, Any]:
    """The settings for `platform` that the installed XLA knows: they come and go with releases."""
    if platform != "cpu":
        return {}
    return {name: value for name, value in _CPU.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
