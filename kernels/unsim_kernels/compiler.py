"""XLA settings for these kernels alone. They go to `jax.jit`, so nothing global changes."""

from functools import cache
from typing import Any

import jax

from unsim_kernels.numerics import fence

_CPU: dict[str, Any] = {
    # The older code generator compiles these loops in less than half the time.
    "xla_cpu_use_fusion_emitters": False,
    # The sums here are many and small. Sent to a library or split into trees, they stop fusing.
    # The second pass named would remove `numerics.fence` before it has done its work.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
}


@cache
def options(platform: str) -> dict[str, Any]:
    """The settings for `platform` that the installed XLA knows: they come and go with releases."""
    if platform != "cpu":
        return {}
    return {name: value for name, value in _CPU.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        trial = jax.jit(lambda x: fence(x + x) + x).lower(jax.ShapeDtypeStruct((999,), "float32"))
        trial.compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
