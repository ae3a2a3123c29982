"""Rows that prescribe their own unknown."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .halo import Csr
from .matrix import Matrix
from .rows import LocalRows


class DirichletRows:
    """False if no rank has any. Methods work on this rank's rows of a block, and are collective.

    An eliminated row has nothing but its diagonal, or nothing at all, and the iteration leaves it out. A
    penalty row is still coupled, so it takes part, but must not count in a norm that sets a tolerance.
    """

    def __init__(self, matrix: Matrix, is_eliminated: Array, is_penalty: Array, free_diagonal: float) -> None:
        is_either = is_eliminated | is_penalty
        self.rows, self.eliminated, self.penalty = map(np.flatnonzero, (is_either, is_eliminated, is_penalty))
        self.empty = np.flatnonzero(is_eliminated & (matrix.diagonal == 0))
        counts = np.array([len(rows) for rows in (self.eliminated, self.empty, self.penalty)])
        #: Over all ranks.
        self.eliminated_count, self.empty_count, self.penalty_count = matrix.comm.allreduce(counts).tolist()
        self.count: int = self.eliminated_count + self.penalty_count
        #: The largest diagonal entry of any other row, which takes the place of theirs in a preconditioner.
        self.free_diagonal = free_diagonal
        #: 1 for an empty row, whose right-hand side is zero.
        self.diagonal: Array = np.ones((0, 1))
        #: The places, off the diagonal, of the entries in the columns of eliminated rows.
        self.reading_eliminated: Array = np.zeros(0, int)
        if self:
            self._read(matrix.local_rows(), is_either, is_eliminated)

    def _read(self, local: LocalRows, is_either: Array, is_eliminated: Array) -> None:
        """The entries off the diagonal in these rows, and those in their columns."""
        self._local, places, value = local, local.couplings.diagonal_places, local.value
        diagonal, self._reads = local.diagonal()[self.rows], local.off_diagonal(self.rows)
        self.diagonal = np.where(diagonal == 0, 1, diagonal)[:, None]
        #: What the diagonal would be without its penalty, roughly.
        self.coupling = local.couplings.sums[self.rows, None]
        # A NaN shows in each row that reads it, whatever the entry is.
        marks = local.with_halo(np.where(is_either, np.nan, 0))
        where = local.entries_of(np.flatnonzero(np.isnan(local.matrix(value) @ marks)))
        where = where[np.isnan(marks[local.column[where]])]
        row = local.start.searchsorted(where, "right") - 1
        where, row = (each[where != places[row]] for each in (where, row))
        self.reading_eliminated = where[local.with_halo(is_eliminated)[local.column[where]]]
        #: The rows that read these, and how.
        self._readers, row = np.unique(row, return_inverse=True)
        shape = len(self._readers), local.halo.extent
        self._read_by = Csr((value[where], (row, local.column[where])), shape=shape)
        self._read_by.eliminate_zeros()

    def __bool__(self) -> bool:
        return self.count > 0

    def settle(self, X: Array, B: Array) -> None:
        """Solve these rows, given their rows of B. Each sweep gains as many digits as the penalty has."""
        for x, b in zip(X.T, B.T, strict=True):
            for _ in range(3 if self.penalty_count else 1):
                x[self.rows] = (b - self._reads @ self._local.with_halo(x)) / self.diagonal[:, 0]

    def lift(self, B: Array, values: Array) -> None:
        """B −= A V without its diagonal, where V holds `values` in these rows and is zero elsewhere."""
        v = np.zeros(len(B), B.dtype)
        for b, column in zip(B.T, values.T, strict=True):
            v[self.rows] = column
            b[self._readers] -= self._read_by @ self._local.with_halo(v)

    def absorb(self, R: Array) -> Array:
        """Take out of a residual what a change in these rows alone explains, and return that change.

        Rounding X by one bit in a row with 1e30 on its diagonal is an error of 0.1 in the A-norm, and no
        iteration can mend it. The changed X has the same free unknowns, and not that error.
        """
        change = R[self.rows] / self.diagonal
        R[self.rows] = 0
        self.lift(R, change)
        return change

    def eliminate(self, B: Array) -> None:
        """Solve the eliminated rows, and leave the right-hand side of the others."""
        values = np.where(np.isin(self.rows, self.eliminated)[:, None], B[self.rows] / self.diagonal, 0)
        B[self.eliminated] = 0
        self.lift(B, values)

    def prescribed_size(self, B: Array) -> Array:
        """Not collective. For each column, the A-norm of the largest value that it prescribes."""
        is_set = np.isin(self.rows, np.setdiff1d(self.eliminated, self.empty))
        return (np.abs(B[self.rows[is_set]]) / np.sqrt(np.abs(self.diagonal[is_set]))).max(axis=0, initial=0)

    def one_sided(self, is_used: Array) -> Array:
        """The rows where A differs from Aᴴ on vectors that are zero in all eliminated rows but the used."""
        used = np.zeros(len(is_used))
        used[self.eliminated] = is_used[self.eliminated]
        differs = np.zeros(len(is_used), bool)
        differs[self._readers] = abs(self._read_by) @ self._local.with_halo(used) != 0
        differs[self.rows] |= used[self.rows] * self.diagonal[:, 0].imag != 0
        return differs
