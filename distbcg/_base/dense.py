"""PETSc dense matrices as NumPy arrays, on every supported PETSc."""

from __future__ import annotations

import numpy as np

from . import capi
from .memory import aligned_zeros
from .runtime import Array, Mat, PETSc


def is_dense(mat: Mat) -> bool:
    return isinstance(mat, PETSc.Mat) and bool(mat) and mat.getType() in ("seqdense", "mpidense")


def create_dense(like: Mat, columns: int, empty: Mat | None = None) -> Mat:
    """Collective. A zero dense Mat with the row layout of `like`, in a new Python object or in `empty`."""
    rows = like.getSizes()[0]
    memory = aligned_zeros(rows[0] * columns, PETSc.ScalarType)
    mat = PETSc.Mat() if empty is None else empty
    mat.createDense((rows, (PETSc.DECIDE, columns)), array=memory, comm=like.getComm())
    mat.assemble()
    return mat


def local_rows(mat: Mat) -> Array:
    """This rank's rows of a dense Mat, as a writable view that respects the leading dimension.

    PETSc does not see writes through it: call `mat.stateIncrease()` on every rank afterwards.
    """
    rows, columns = mat.getLocalSize()[0], mat.getSize()[1]
    if rows == 0 or columns == 0:
        return np.empty((rows, columns), dtype=PETSc.ScalarType, order="F")
    return mat.getDenseArray()


def read_rows(mat: Mat) -> Array:
    """The same, read-only. After a writable access PETSc would set up its PC again."""
    shape = mat.getLocalSize()[0], mat.getSize()[1]
    rows = capi.dense_rows(mat, *shape) if all(shape) else None
    return local_rows(mat) if rows is None else rows
