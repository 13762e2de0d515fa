"""How much memory this process may take, and what to say when it has run out."""

import contextlib
import ctypes
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
from torch import OutOfMemoryError

_ROOT = Path("/")
_SETTLE = 0.1  # s
_GROWTH = 50e6  # bytes
_COMPILER, _STACKS_PER_CORE = 350e6, 35e6  # bytes that XLA maps before it holds any array
_M_ARENA_MAX = -8  # from glibc's malloc.h
# Each kind of control group has a limit file, a usage file and a prefix in memory.stat.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# XLA, torch and Python's threads report a failed allocation as a RuntimeError.
_EXHAUSTED = re.compile(
    r"RESOURCE_EXHAUSTED|[Oo]ut of memory|(can't|[Cc]annot) allocate memory|bad_alloc"
    r"|can't start new thread"
)


def available() -> int:
    """Bytes that this process can still get, within `ulimit` and its container's limits."""
    rooms = [limit - used for limit, used in (*_process_limits(), *_group_limits())]
    return max(min([int(psutil.virtual_memory().available), *rooms]), 0)


def total() -> int:
    """The most bytes that this process could get if nothing else held any."""
    limits = [limit for limit, _ in (*_process_limits(), *_group_limits())]
    return min([int(psutil.virtual_memory().total), *limits])


def once_freed(needed: int) -> int:
    """Poll `available` while it grows and is below `needed`, since XLA frees memory late."""
    before, free = -math.inf, available()
    while before + _GROWTH < free < needed:
        time.sleep(_SETTLE)
        before, free = free, available()
    return free


def make_room_for_threads() -> None:
    """Check `ulimit` before XLA starts, since XLA aborts the process if it is denied a thread."""
    limits = list(_process_limits())
    if sys.platform != "linux" or not limits:
        return
    # glibc would reserve 64 MB of address space for each thread.
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)
    needed = _COMPILER + _STACKS_PER_CORE * len(os.sched_getaffinity(0))
    for limit, used in limits:
        if limit - used < needed:
            raise MemoryError(
                f"ulimit allows this process {limit / 1e9:.1f} GB of memory, and it needs "
                f"{(used + needed) / 1e9:.1f} GB to start the compiler. Raise the limit."
            )


def short_of_mappings() -> bool:
    """Whether this process has used three quarters of the memory mappings that Linux allows."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.75 * allowed
    except OSError:
        return False


@contextlib.contextmanager
def as_memory_error(on_gpu: bool = False) -> Iterator[None]:
    """Turn a library's report of a failed allocation into an error that names cures.

    The error is a `MemoryError`, or on a GPU torch's own class, which batch size finders catch.
    """
    try:
        yield
    except (RuntimeError, ValueError) as error:
        ours = type(error) is ValueError and not str(error).startswith("RESOURCE_EXHAUSTED")
        if ours or isinstance(error, OutOfMemoryError) or not _EXHAUSTED.search(str(error)):
            raise
        cures = "composition='mixed', a longer dt or a smaller batch"
        if on_gpu or re.search("GPU|CUDA", str(error)):
            raise OutOfMemoryError(f"CUDA out of memory. Try {cures}. XLA said: {error}") from None
        raise MemoryError(
            f"Out of memory: this process may use {total() / 1e9:.1f} GB. Raise that limit, or "
            f"try {cures}."
        ) from None


def _process_limits() -> Iterator[tuple[int, int]]:
    """The limit and the use of address space (`ulimit -v`) and of data (`ulimit -d`)."""
    if sys.platform != "linux":  # Other systems do not apply these limits to mapped memory.
        return
    process = psutil.Process()
    for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit, getattr(process.memory_info(), field)


def _group_limits() -> Iterator[tuple[int, int]]:
    """The limit and the use of each control group that holds this process."""
    for kind, folder in _groups():
        limit_file, use_file, prefix = _GROUP_FILES[kind]
        limit, used = (_read(folder / name).strip() for name in (limit_file, use_file))
        if not limit.isdecimal():  # "max", or no such file
            continue
        # The kernel drops cached files before it kills a process, so they count as free.
        totals = _read(folder / "memory.stat")
        cached = re.findall(rf"(?m)^{prefix}(?:in)?active_file (\d+)", totals)
        if used.isdecimal():
            yield int(limit), max(int(used) - sum(map(int, cached)), 0)
        else:
            yield int(limit), psutil.Process().memory_info().rss


def _groups() -> Iterator[tuple[str, Path]]:
    """The kind and folder of this process's memory control groups and their visible parents."""
    paths = {}
    for names, path in re.findall(r"(?m)^\d+:([^:]*):(.*)", _read(_ROOT / "proc/self/cgroup")):
        if not names or "memory" in names.split(","):
            paths["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S+ (\S+)"
    for top, point, kind, options in re.findall(mounts, _read(_ROOT / "proc/self/mountinfo")):
        if kind in paths and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may have only its own group mounted, under the host's name for it.
            inside = paths[kind].is_relative_to(top) and ".." not in paths[kind].parts
            below = paths[kind].relative_to(top) if inside else PurePosixPath()
            yield from ((kind, _ROOT / point / part) for part in (below, *below.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
