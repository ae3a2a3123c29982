"""An attached null space as plain columns, which can be taken out of a block in any layout."""

from __future__ import annotations

import numpy as np

from .._base.random import TEST_LEFT, uniform
from .._base.runtime import MPI, Array, PETSc
from .._base.small import adjoint
from .block import Block
from .kernels.reference import row_slices
from .matrix import Matrix

_SAME = 1e-12


def attached_basis(matrix: Matrix) -> Block | None:
    """Collective. None unless PETSc's own removal is the projection along it: a function may do anything."""
    attached, (rows, size) = matrix.null_space, matrix.A.getSizes()[0]
    columns = [np.full(rows, size**-0.5)] if attached.hasConstant() else []
    for vector in attached.getVecs():
        columns.append(vector.array_r.copy())
        vector.destroy()
    basis = np.array(columns, PETSc.ScalarType).reshape(len(columns), rows).T
    theirs = uniform(matrix.numbers, TEST_LEFT).astype(PETSc.ScalarType)[:, None]
    ours = theirs - basis @ matrix.comm.allreduce(adjoint(basis) @ theirs)
    matrix.columns.modify(attached.remove, theirs)
    is_same = matrix.comm.allreduce(bool((np.abs(ours - theirs) <= _SAME).all()), MPI.LAND)
    return Block(basis) if is_same else None


def subtract_along(W: Block, basis: Block, C: Array) -> None:
    """W −= basis·C, with products in the layout of W."""
    if not W.row_major:
        return W.add(basis, -C)
    for rows in row_slices(W.array):
        W.array[rows] -= np.dot(basis.array[rows], C)
