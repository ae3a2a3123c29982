"""A rank's memory, messages and collectives in each stage of a run, PETSc's and hypre's included."""

from __future__ import annotations

import ctypes
from pathlib import Path

from .._base import stages
from .._base.collective import largest_of_each
from .._base.memory import process_bytes
from .._base.runtime import Comm
from ..embedding import libraries
from .machine import peak_memory

#: In the order of `c/traffic.c`. The last is no sum.
COUNTS = ("messages", "sent_bytes", "collectives", "collective_bytes", "largest_collective_bytes")


def library() -> str | None:
    """The counters, built at the first call. None without a compiler or the headers."""
    try:
        source = Path(__file__).with_name("c") / "traffic.c"
        return str(libraries.built(libraries.find_petsc(), source, "libtraffic.so"))
    except ValueError:
        return None


def _own_peak() -> int:
    """Without the memory that MPI shares among the ranks of a node, which only grows."""
    return peak_memory() - (process_bytes("RssShmem") or 0)


class Recorder:
    def __init__(self, counters: str | None) -> None:
        """Before MPI is loaded. Without the `library` only memory is recorded."""
        self._counts = None
        if counters:
            loaded = ctypes.CDLL(counters, ctypes.RTLD_GLOBAL)
            self._counts = (ctypes.c_int64 * len(COUNTS)).in_dll(loaded, "distbcg_traffic")
        self._figures: dict[str, int] = {}
        stages.LISTENERS.append(self._note)

    def _note(self, stage: str) -> None:
        figures, counts = self._figures, self._counts
        if figures:
            figures[f"{stage}_peak_memory_bytes"] = _own_peak()
            for name, count in zip(COUNTS, counts or (), strict=False):
                key = f"{stage}_{name}"
                figures[key] = max(figures[key], count) if name == COUNTS[-1] else figures[key] + count
        else:  # all before the first mark is the start
            names = ("peak_memory_bytes", *(COUNTS if counts else ()))
            figures.update({f"{each}_{name}": 0 for each in stages.STAGES for name in names})
            figures["start_peak_memory_bytes"] = _own_peak()
        if counts:
            counts[:] = [0] * len(COUNTS)

    def largest(self, comm: Comm) -> dict[str, int]:
        """Collective. Of any rank, since the first mark after the last call."""
        stages.tell_listeners()
        figures, self._figures = self._figures, {}
        return largest_of_each(comm, figures)
