"""Compiles the native kernels. `pip install` runs this script. After changing the kernels, run:

    python kernels/native/build.py [--out FOLDER] [-- more compiler flags]

The compiler is $CXX, or else the first of c++, g++ and clang++ on the path.
"""

import argparse
import importlib.util
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent

# Without fused multiply-adds, the reverse pass rounds like the forward pass, whatever is inlined.
FLAGS = ["-std=c++17", "-O3", "-DNDEBUG", "-ffp-contract=off"]
FAILURE = "failure.txt"


class BuildError(Exception):
    """A failed build. The message says what is missing."""


def checkout_folder() -> Path:
    return runpy.run_path(str(HERE.parent / "unsim_kernels/native/sources.py"))["library_folder"]()


def build(folder: Path, flags: list[str]) -> list[Path]:
    """Build a library for any CPU of the compiler's target, and on x86 a second one for AVX2.

    A failure writes its message to the folder for the simulator to report, since pip would hide it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FAILURE).unlink(missing_ok=True)
    try:
        return _build(folder, flags)
    except BuildError as error:
        (folder / FAILURE).write_text(str(error), encoding="utf-8")
        raise


def _build(folder: Path, flags: list[str]) -> list[Path]:
    compiler = _compiler()
    target = _run([*compiler, "-dumpmachine"])
    command = [*compiler, *FLAGS, *flags, "-isystem", str(_xla_headers()), "-shared", "-pthread"]
    variants: dict[str, list[str]] = {"baseline.so": []}
    # On Windows, GCC does not align the stack for AVX2's registers.
    if "mingw" in target or "windows" in target:
        command.append("-static")
    else:
        command += ["-fPIC", "-fvisibility=hidden"]
        if target.startswith(("x86_64", "amd64")):
            variants = {"avx2.so": ["-mavx2"], **variants}
    if "linux" in target and not any(flag.startswith("-fsanitize") for flag in flags):
        command += _own_runtime(compiler)

    # Each library is moved into place whole. baseline.so marks a finished build, so it comes last.
    with tempfile.TemporaryDirectory(dir=folder) as work, ThreadPoolExecutor() as pool:

        def compile_one(name: str) -> None:
            _run([*command, *variants[name], str(HERE / "library.cc"), "-o", str(Path(work, name))])

        list(pool.map(compile_one, variants))
        return [Path(work, name).replace(folder / name) for name in variants]


def _own_runtime(compiler: list[str]) -> list[str]:
    """Flags that link the C++ runtime statically, since conda may load an older version of it."""
    has_archive = Path(_run([*compiler, "-print-file-name=libstdc++.a"])).is_absolute()
    return ["-static-libstdc++", "-Wl,--exclude-libs,ALL"] * has_archive


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
    except (OSError, subprocess.CalledProcessError) as error:
        raise BuildError(f"{command[0]} failed:\n{getattr(error, 'stderr', error)}") from None
    return done.stdout.strip()


def _compiler() -> list[str]:
    if chosen := os.environ.get("CXX"):
        return shlex.split(chosen)
    for name in ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    raise BuildError("There is no C++ compiler on the path. Install g++ or clang++.")


def _xla_headers() -> Path:
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise BuildError("jaxlib, whose headers they need, is not installed.")
    return Path(spec.origin).parent / "include"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=checkout_folder())
    parser.add_argument("flags", nargs="*")
    arguments = parser.parse_args()
    try:
        print(*build(arguments.out, arguments.flags), sep="\n")
    except BuildError as error:
        sys.exit(str(error))
