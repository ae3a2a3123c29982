"""Row ranges of an array on rank 0, sent to the ranks that own them, and back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.collective import first_rows, together
from .._base.runtime import MPI, Array, Comm, Mat, PETSc, mpi_comm
from .errors import blaming
from .parts import spans

# Bytes sent at once: MPI counts are 32-bit.
MESSAGE = 1 << 30


@contextmanager
def step(path: str, comm: Comm) -> Iterator[None]:
    """Collective. Local work on a file; a failure on any rank is the same FileError on all."""
    with together(comm), blaming(path):
        yield


def row_starts(like: Mat) -> Array:
    """Collective. Each rank's first row, and the number of all rows."""
    return first_rows(mpi_comm(like.getComm()), like.getLocalSize()[0])


def row_tiles(X: Array, starts: Array, rank: int) -> Iterator[tuple[range, Array, Array]]:
    """X is this rank's part. Gives global rows, where each rank's share of them starts, and this one's."""
    for rows in spans(int(starts[-1]), X.shape[1]):
        cuts, first = np.clip(starts, rows.start, rows.stop), max(0, rows.start - starts[rank])
        yield rows, cuts - rows.start, X[first : first + cuts[rank + 1] - cuts[rank]]


def sparse_rows(path: str, whole: Any, starts: Array, comm: Comm) -> Any:
    """Collective. `whole` is a CSR array of PETSc scalars on rank 0."""
    if comm.size == 1:
        return whole
    root = comm.rank == 0
    offsets, columns = comm.bcast((whole.indptr[starts].astype(np.int64), whole.shape[1]) if root else None)
    with step(path, comm):
        parts = [np.diff(whole.indptr), whole.indices, whole.data] if root else [None] * 3
    lengths = _scatter(path, parts[0], starts, np.int64, comm)
    indices = _scatter(path, parts[1], offsets, PETSc.IntType, comm)
    values = _scatter(path, parts[2], offsets, PETSc.ScalarType, comm)
    with step(path, comm):
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        if len(values) < 2**31:
            pointers = pointers.astype(indices.dtype)
        mine = sp.csr_array((values, indices, pointers), shape=(len(lengths), columns))
    return mine


def dense_rows(path: str, whole: Any, starts: Array, comm: Comm) -> Array:
    """Collective. `whole` is a two-dimensional array of PETSc scalars on rank 0."""
    if comm.size == 1:
        return whole
    columns = comm.bcast(whole.shape[1] if comm.rank == 0 else None)
    with step(path, comm):
        flat = whole.ravel(order="C") if comm.rank == 0 else None
    return _scatter(path, flat, starts * columns, PETSc.ScalarType, comm).reshape(-1, columns)


def gathered_rows(path: str, mine: Array, starts: Array, comm: Comm) -> Array:
    """Collective. The reverse of `dense_rows`, for what fits one message. Empty except on rank 0."""
    if comm.size == 1:
        return mine
    with step(path, comm):
        mine = np.ascontiguousarray(mine)
        whole = np.empty((starts[-1] if comm.rank == 0 else 0, mine.shape[1]), mine.dtype)
    sizes = (np.diff(starts) * mine.shape[1] * mine.itemsize).tolist()
    comm.Gatherv([mine, MPI.BYTE], [whole, sizes, MPI.BYTE] if comm.rank == 0 else None)
    return whole


def _scatter(path: str, flat: Any, offsets: Array, dtype: Any, comm: Comm) -> Array:
    with step(path, comm):
        mine = np.empty(offsets[comm.rank + 1] - offsets[comm.rank], dtype)
        data = np.ascontiguousarray(flat if comm.rank == 0 else [], dtype).view(np.uint8)
    offsets = offsets * mine.itemsize
    for low in range(0, int(offsets[-1]), MESSAGE):
        cuts = np.clip(offsets, low, low + MESSAGE)
        counts, places = [int(c) for c in np.diff(cuts)], [int(c) - low for c in cuts[:-1]]
        done = max(0, cuts[comm.rank] - offsets[comm.rank])
        outgoing = [data[low : low + MESSAGE], (counts, places), MPI.BYTE] if comm.rank == 0 else None
        comm.Scatterv(outgoing, [mine.view(np.uint8)[done : done + counts[comm.rank]], MPI.BYTE])
    return mine
