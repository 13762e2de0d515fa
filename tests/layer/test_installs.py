"""Builds that fail, libraries that XLA refuses, and processes that use JAX in other ways."""

import os
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jaxlib
import pytest

import unsim_torch as ut
from problems import bottleneck
from unsim_kernels.native import library, sources

BUILD = runpy.run_path(str(sources.CHECKOUT / "build.py"))
TESTS = Path(__file__).parents[1]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's linker")


def run(script, **settings):
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    subprocess.run(
        [sys.executable, "-c", script], cwd=TESTS, env=environment, check=True, timeout=600
    )


def test_a_failed_build_keeps_the_compilers_message(tmp_path, monkeypatch):
    with pytest.raises(BUILD["BuildError"], match=r"no_such\.h"):
        BUILD["build"](tmp_path, ["-include", "no_such.h"])
    monkeypatch.setenv("UNSIM_TORCH_LIBRARY", str(tmp_path))
    said = library._load_failure.__wrapped__()
    assert "their build failed" in said and "no_such.h" in said and "failure.txt" in said


@pytest.mark.parametrize("compiles", [True, False])
def test_a_wheel_has_a_supported_tag_or_else_the_reason(tmp_path, monkeypatch, compiles):
    from hatchling.builders.wheel import WheelBuilder

    # As on a Mac, where sysconfig says macosx-14.5, and pip takes only whole versions.
    tags = ["macosx_14_0_arm64", "macosx_14_0_universal2"]
    monkeypatch.setattr("packaging.tags.platform_tags", lambda: iter(tags))
    fake = 'import sys, pathlib; "-o" in sys.argv and pathlib.Path(sys.argv[-1]).touch()'
    monkeypatch.setenv("CXX", f"{sys.executable} -c '{fake if compiles else 'exit(str(4242))'}'")
    (wheel,) = WheelBuilder(str(TESTS.parent)).build(directory=str(tmp_path), versions=["standard"])
    assert wheel.endswith(f"py3-none-{tags[0] if compiles else 'any'}.whl")
    with zipfile.ZipFile(wheel) as files:
        content = files.read(
            f"unsim_kernels/native/lib/{'baseline.so' if compiles else 'failure.txt'}"
        )
    assert (b"4242" in content) != compiles


@on_linux
def test_the_library_needs_no_cpp_runtime_of_the_system():
    assert b"libstdc++.so" not in (sources.library_folder() / "baseline.so").read_bytes()


OLD_LIBRARY = """
#include "xla/ffi/api/c_api.h"
#define OLD(name) extern "C" XLA_FFI_Error* unsim_##name(XLA_FFI_CallFrame* frame) { \\
  ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version = \\
      {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 0}; return nullptr; }
extern "C" int unsim_has_avx2() { return 0; }
"""
FALLS_BACK = """
import pytest, unsim_torch as ut
from problems import bottleneck
layer = ut.TrafficLayer(bottleneck(), ut.FixedTurns())
repr(layer)
with pytest.warns(ut.TrafficWarning, match="this jaxlib cannot use their library.*version"):
    out = layer()
assert out.completed_trips() == pytest.approx(1000) and out.link_speed().min() > 0
assert "backend='jax'" in repr(layer)
"""


@pytest.mark.slow
@on_linux
def test_a_library_that_xla_refuses_falls_back_to_jax(tmp_path):
    source = OLD_LIBRARY + " ".join(f"OLD({name})" for name in library._OPERATIONS)
    headers = f"-I{Path(jaxlib.__file__).parent / 'include'}"
    command = ["g++", "-shared", "-fPIC", headers, "-xc++", "-", "-o", tmp_path / "baseline.so"]
    subprocess.run(command, input=source, text=True, check=True)
    run(FALLS_BACK, UNSIM_TORCH_LIBRARY=tmp_path)


FORKED = """
import jax, pytest, torch, unsim_torch as ut
from problems import bottleneck
layer = ut.TrafficLayer(bottleneck())
jax.jit(jax.numpy.sin)(1.0).block_until_ready()
options = {"num_workers": 1, "timeout": 60, "multiprocessing_context": "fork"}
with pytest.raises(RuntimeError, match="forked after JAX had started"):
    next(iter(torch.utils.data.DataLoader([0], collate_fn=lambda _: layer().cum_in, **options)))
"""


@pytest.mark.slow
@on_linux
def test_a_worker_forked_after_other_jax_code_gets_an_error():
    run(FORKED)


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_jaxs_checkers_find_no_false_nan(backend):
    layer = ut.TrafficLayer(bottleneck(), learn=["demand"], backend=backend)
    gradients = []
    for is_on in (False, True):
        layer.zero_grad()
        with jax.debug_nans(is_on), jax.debug_infs(is_on):
            layer().total_travel_time().backward()
        gradients.append(layer.learned["demand"].grad.tolist())
    assert gradients[0] == gradients[1]
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="NaN in 'demand'"):
        (layer().total_travel_time() * float("nan")).backward()


# In place of the library's own operator new. It counts, and fails on request.
ALLOCATOR = """
#include <atomic>
#include <cstdlib>
#include <new>
static std::atomic<long> live, left{-1};
static void* take(std::size_t size) {
  if (left-- == 0) throw std::bad_alloc();
  return ++live, std::aligned_alloc(64, (size / 64 + 1) * 64);
}
static void give(void* memory) { live -= memory != nullptr, std::free(memory); }
void* operator new(std::size_t size) { return take(size); }
void* operator new(std::size_t size, std::align_val_t) { return take(size); }
void operator delete(void* memory) noexcept { give(memory); }
void operator delete(void* memory, std::size_t) noexcept { give(memory); }
void operator delete(void* memory, std::align_val_t) noexcept { give(memory); }
void operator delete(void* memory, std::size_t, std::align_val_t) noexcept { give(memory); }
extern "C" [[gnu::visibility("default")]] long fail_after(long count) { return left = count, live; }
"""
OUT_OF_MEMORY = """
import itertools, torch
from torch_case import gradient, loss_of, make_layer, point, unpack
from unsim_kernels.native import library
torch.set_num_threads(1)
layer, fail_after = make_layer(backend="native"), library.loaded().fail_after
def slope():
    return gradient(lambda x: loss_of(layer(**unpack(x))), point())
expected, before = slope(), fail_after(-1)
for count in itertools.count():
    fail_after(count)
    try:
        found = slope()
        break
    except MemoryError:
        assert fail_after(-1) == before, count
assert count > 100 and torch.equal(found, expected)
"""


@pytest.mark.slow
@on_linux
def test_no_failed_allocation_leaks_or_ends_the_process(tmp_path):
    (tmp_path / "allocator.cc").write_text(ALLOCATOR)
    BUILD["build"](tmp_path, ["-O0", "-Wl,-Bsymbolic", str(tmp_path / "allocator.cc")])
    run(OUT_OF_MEMORY, UNSIM_TORCH_LIBRARY=tmp_path)
