"""XLA settings for these kernels alone. They go to `jax.jit`, so nothing global changes."""

from typing import Any

import jax

# XLA's settings come and go, and one that it does not know can abort the process.
_TUNED_FOR = (0, 10)

_CPU: dict[str, Any] = {
    # The older code generator compiles these loops in less than half the time.
    "xla_cpu_use_fusion_emitters": False,
    # The sums here are many and small. Sent to a library or split into trees, they stop fusing.
    # The second pass named would remove `numerics.fence` before it has done its work.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
}


def options(platform: str) -> dict[str, Any]:
    """The settings for `platform`. Without them the results are the same, and slower."""
    if platform != "cpu" or jax.__version_info__[:2] != _TUNED_FOR:
        return {}
    return _CPU
