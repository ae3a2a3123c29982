"""Facts about the software and the machine of a run."""

from __future__ import annotations

import mmap
import os
import platform
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy

from .. import __version__
from .._base.memory import aligned_zeros, process_bytes, release_freed
from .._base.runtime import MPI, PETSc, mpi_comm


def versions() -> dict[str, str]:
    import mpi4py

    return {
        "distbcg": __version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc_scalar": np.dtype(PETSc.ScalarType).name,
        "petsc_index": np.dtype(PETSc.IntType).name,
        "mpi": " ".join(re.split("[,\n\0]", MPI.Get_library_version())[0].split()),
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }


def is_oversubscribed() -> bool:
    """Collective. Whether some node has more ranks than processors that they may use."""
    world = mpi_comm(None)
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    crowded = node.size > len(set().union(*node.allgather(mine)))
    node.Free()
    return bool(world.allreduce(crowded, MPI.LOR))


def peak_memory() -> int:
    """This process's largest resident size, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return process_bytes("VmHWM") or unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def warm_memory(size: int) -> None:
    """Touch so many bytes and free them.

    The host of a virtual machine may take back pages that have been free for seconds, which then cost 30
    times as much. A solver would be charged for how long the one before it has run.
    """
    with suppress(MemoryError):
        aligned_zeros(size, np.uint8)[:: mmap.PAGESIZE] = 1


def reset_peak_memory() -> int | None:
    """Start a new peak at the present resident size, and return that. None where the system cannot."""
    release_freed()  # or it would be reused without showing
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return process_bytes("VmRSS")
