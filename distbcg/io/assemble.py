"""A PETSc matrix from each rank's rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.runtime import Array, Comm, Mat, PETSc
from . import limits, triangle
from .errors import Refusal
from .scatter import step


def assemble(path: str, mine: Any, start: int, block: int, comm: Comm, mirror: bool) -> Mat:
    """Collective. `mine` is a CSR array of the rows from `start` on."""
    count, n = mine.shape
    with step(path, comm):
        mine.data = limits.scalars(mine.data)
        mine.sum_duplicates()
        limits.check_finite(mine, start)
        rows = np.repeat(np.arange(start, start + count, dtype=mine.indices.dtype), np.diff(mine.indptr))
    half = triangle.find(rows, mine.indices, mine.data, n, block, comm)
    with step(path, comm):
        if half and not mirror:
            raise Refusal(f"it stores only the {half}; complete it with --mirror (mirror=True in Python)")
        if half:
            # Like PETSc's product, this ignores the other side of the blocks on the diagonal.
            mine.data[mine.indices < rows if half.upper else mine.indices > rows] = 0
        csr = _with_diagonal(mine, rows, start)
        del rows
    A = PETSc.Mat().createAIJ(((count, n), (count, n)), bsize=block, csr=csr, comm=comm)
    if half:
        triangle.complete(A)
    return A


def sparse_block(mine: Any, like: Mat) -> Mat:
    """Collective. An AIJ Mat with the row layout of `like`, from this rank's rows in CSR form."""
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    sizes = like.getSizes()[0], (PETSc.DECIDE, mine.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=like.getComm())


def _with_diagonal(mine: Any, rows: Array, start: int) -> tuple[Array, Array, Array]:
    """PETSc's factorisations need every diagonal position, even where the value is zero."""
    pointers, columns, values = mine.indptr, mine.indices, mine.data
    missing = np.ones(mine.shape[0], bool)
    missing[rows[columns == rows] - start] = False
    limits.check_index(len(values) + int(missing.sum()), "entries on one rank")
    if missing.any():
        left = np.bincount(rows[columns < rows] - start, minlength=len(missing))
        places = (pointers[:-1] + left)[missing]
        columns = np.insert(columns, places, start + np.flatnonzero(missing))
        values = np.insert(values, places, 0)
        pointers = pointers + np.concatenate([[0], np.cumsum(missing)])
    return pointers.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values
