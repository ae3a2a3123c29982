"""The null space of A: none, or one that the user has given. `floating.py` has the one that is found."""

from __future__ import annotations

import numpy as np

from .._base.collective import everywhere
from .._base.random import TEST_LEFT, uniform
from .._base.runtime import Array, PETSc
from .._base.small import adjoint, column_dots
from .block import Block
from .kernels.reference import row_slices
from .matrix import Matrix
from .reductions import Reductions

_SAME = 1e-12


class NullSpace:
    """That of a definite A. Methods are collective."""

    dimension = 0
    #: This rank's rows whose diagonal a preconditioning matrix must raise to be definite.
    anchors: Array = np.zeros(0, int)
    #: Whether only PETSc can remove it, from columns.
    needs_vecs = False

    def remove(self, W: Block) -> None:
        pass

    def squares(self, W: Block) -> Array:
        """The squared norms of W's parts along it, unless it `needs_vecs`."""
        return np.zeros(W.width)


class AttachedNullSpace(NullSpace):
    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._reductions = matrix, Reductions(matrix.comm, matrix.kernels, matrix.profile)
        attached, (rows, size) = matrix.null_space, matrix.A.getSizes()[0]
        vectors, is_plain = attached.getVecs(), matrix.columns is matrix.vectors.plain
        self.dimension = len(vectors) + attached.hasConstant()
        columns = [np.full(rows, size**-0.5)] * attached.hasConstant()
        for vector in vectors:
            columns += [vector.array_r.copy()] if is_plain else []
            vector.destroy()
        self._basis = Block(np.array(columns, PETSc.ScalarType).reshape(len(columns), rows).T)
        self.needs_vecs = not (is_plain and self._removes_as_petsc())

    def _removes_as_petsc(self) -> bool:
        """A function that was set from C may do anything."""
        matrix, basis = self._matrix, self._basis.array
        theirs = uniform(matrix.numbers, TEST_LEFT).astype(PETSc.ScalarType)[:, None]
        ours = theirs - basis @ matrix.comm.allreduce(adjoint(basis) @ theirs)
        matrix.columns.modify(matrix.null_space.remove, theirs)
        return everywhere(matrix.comm, (np.abs(ours - theirs) <= _SAME).all())

    def remove(self, W: Block) -> None:
        if self.needs_vecs:
            return self._matrix.columns.modify(self._matrix.null_space.remove, W.array)
        C = self._reductions.inner(self._basis, W)
        if not W.row_major and W.width == self.dimension == 1:
            return self._matrix.kernels.update_gram(
                W.array, self._basis.array, C, None, None, None, np.empty(1, W.array.dtype)
            )
        if not W.row_major:
            return W.add(self._basis, -C)
        for rows in row_slices(W.array):
            W.array[rows] -= np.dot(self._basis.array[rows], C)

    def squares(self, W: Block) -> Array:
        return column_dots(C := self._reductions.inner(self._basis, W), C)
