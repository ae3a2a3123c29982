"""One file from the pieces of all ranks, written by rank 0 alone.

Ranks that write neighbouring ranges share pages of the file. On NFS each node sends back its own copy
of such a page, so the last one undoes the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from typing import IO, Any

import numpy as np

from .._base.collective import first_rows
from .._base.runtime import MPI, Array, Comm
from . import atomic
from .scatter import step

# Bytes that rank 0 receives at once.
WINDOW = 1 << 22


def write(
    path: str, pieces: Iterator[bytes], comm: Comm, begin: Callable[[IO[bytes]], None] | None = None
) -> None:
    """Collective. The file appears whole or not at all.

    Every rank yields the same number of pieces; the file is all first pieces in rank order, and so on.
    `begin` gets the empty file on rank 0, and leaves it at the place for the pieces.
    """
    root = comm.rank == 0
    stream: Any = None
    with ExitStack() as stack:
        with step(path, comm):
            if root:
                draft = stack.enter_context(closing(atomic.Draft(path)))
                stream = draft.path.open("r+b")
                stack.callback(_abandon, stream)
                if begin is not None:
                    begin(stream)
        while True:
            with step(path, comm):
                piece = next(pieces, None)
            if piece is None:
                break
            for window in _gathered(path, piece, comm):
                with step(path, comm):
                    if root:
                        stream.write(window)
        with step(path, comm):
            if root:
                stream.close()
                draft.commit()


def _abandon(stream: IO[bytes]) -> None:
    """After a failed write, closing fails again, and on this rank alone."""
    with suppress(OSError):
        stream.close()


def _gathered(path: str, piece: bytes, comm: Comm) -> Iterator[Array]:
    """Collective. The ranks' pieces end to end, a window at a time; empty except on rank 0."""
    mine = np.frombuffer(piece, np.uint8)
    if comm.size == 1:
        yield mine
        return
    offsets = first_rows(comm, len(piece))
    with step(path, comm):
        window = np.empty(min(WINDOW, offsets[-1]) if comm.rank == 0 else 0, np.uint8)
    for low in range(0, int(offsets[-1]), WINDOW):
        cuts = np.clip(offsets, low, low + WINDOW)
        counts, places = [*map(int, np.diff(cuts))], [*map(int, cuts[:-1] - low)]
        done = max(0, low - offsets[comm.rank])
        incoming = [window, (counts, places), MPI.BYTE] if comm.rank == 0 else None
        comm.Gatherv([mine[done : done + counts[comm.rank]], MPI.BYTE], incoming)
        yield window[: sum(counts)]
