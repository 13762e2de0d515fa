import functools
import gc
import os
from pathlib import Path

import jax
import pytest
import torch
from hypothesis import HealthCheck, settings

from unsim_kernels import compiler
from unsim_torch._bridge import programs

# Test processes run side by side, where torch's idle threads would spin on each other's cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# These files compile much and simulate little, so they go without LLVM's optimiser. The others
# run the code that users get.
UNOPTIMISED = (
    "test_bad_input test_cli test_continuation test_demand_modules test_docs test_gradients "
    "test_io_ test_learn test_losses test_measures_ test_nn_ test_plot test_routing test_ties "
    "test_torch_ test_trips"
)


@functools.cache
def unoptimised(function, platform):
    options = compiler.options(platform) | {"xla_backend_optimization_level": 0}
    return jax.jit(function, static_argnums=0, compiler_options=options)


@pytest.fixture(scope="module", autouse=True)
def compile_quickly(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name.startswith(tuple(UNOPTIMISED.split())):
            patch.setattr(programs, "compiled", unoptimised)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip(f"needs the public data sets in {DATA}")
    return DATA
