"""Memory for the kernels. Unlike PETSc's it starts on a cache line, and asks for huge pages."""

from __future__ import annotations

import ctypes
import mmap
from contextlib import suppress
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


def _aligned(allocate: Any, count: int, dtype: type) -> Array:
    size = np.dtype(dtype).itemsize
    raw = allocate(count * size + _LINE, np.uint8)
    return raw[-raw.ctypes.data % _LINE :][: count * size].view(dtype)
