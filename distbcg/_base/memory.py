"""How much memory there is; and memory for the kernels, on a cache line and in huge pages."""

from __future__ import annotations

import ctypes
import mmap
import os
import re
import resource
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .runtime import Array

_LINE = 64  # bytes in a cache line
_HUGE_PAGE = 2 << 20


def aligned_empty(count: int, dtype: type) -> Array:
    return _aligned(np.empty, count, dtype)


def aligned_zeros(count: int, dtype: type) -> Array:
    """Fresh pages are zero already, so a large array costs nothing until it is used."""
    size = count * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE:
        return _aligned(np.zeros, count, dtype)
    # NumPy before 2.2 gives zeros small pages, which take five times as long to fault in.
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except (OSError, OverflowError) as error:
        raise MemoryError(f"cannot allocate {size / 2**20:.0f} MiB") from error
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


def release_freed() -> None:
    """glibc keeps freed memory between live pieces of its heap, where no block fits."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def process_bytes(field: str) -> int | None:
    """A size from /proc/self/status, where the system has that."""
    with suppress(OSError):
        if found := re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return None


def memory() -> int:
    """The most this process can get: the machine's memory, the job's, or what `ulimit -v` and `-d` leave."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    # These count address space, of which MPI and BLAS have taken hundreds of megabytes.
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - (process_bytes(field) or 0), 1))
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller == "memory" else "memory.max"
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controller}{level}", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _aligned(allocate: Any, count: int, dtype: type) -> Array:
    size = np.dtype(dtype).itemsize
    raw = allocate(count * size + _LINE, np.uint8)
    return raw[-raw.__array_interface__["data"][0] % _LINE :][: count * size].view(dtype)
