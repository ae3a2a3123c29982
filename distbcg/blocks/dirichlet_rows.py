"""Rows that prescribe their own unknown, and bodies that float."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._base.runtime import Array
from .block import Block
from .kernels.reference import row_slices
from .rows import LocalRows

_ROWS = 8192  # at a time


class DirichletRows:
    """Rows that their diagonal rules. Methods work on this rank's rows of a block, and are collective.

    A fixed row has nothing but its diagonal, or nothing at all, and the iteration leaves it out. A penalty
    row is still coupled, so it takes part, but must not count in a norm that sets a tolerance.
    """

    def __init__(self, local: LocalRows, is_fixed: Array, is_penalty: Array, has_penalty: bool) -> None:
        self._local, self._sweeps = local, 3 if has_penalty else 1
        is_constrained = is_fixed | is_penalty
        self.rows, self.fixed, self.penalty = map(np.flatnonzero, (is_constrained, is_fixed, is_penalty))
        diagonal, off = local.split()
        self.empty = np.flatnonzero(is_fixed & (diagonal == 0))
        #: 1 for an empty row, whose right-hand side is zero.
        self.diagonal = np.where(diagonal == 0, 1, diagonal)[self.rows, None]
        self._reads = off[self.rows]
        #: What the diagonal would be without its penalty, roughly.
        self.coupling = abs(self._reads) @ np.ones((off.shape[1], 1))
        read_by = local.matrix(off.data * local.with_halo(is_constrained * 1.0)[local.column]).copy()
        read_by.eliminate_zeros()
        self._read_by = read_by

    def settle(self, X: Array, B: Array) -> None:
        """Solve these rows, given their rows of B. Each sweep gains as many digits as the penalty has."""
        for x, b in zip(X.T, B.T, strict=True):
            for _ in range(self._sweeps):
                x[self.rows] = (b - self._reads @ self._local.with_halo(x)) / self.diagonal[:, 0]

    def lift(self, B: Array, values: Array) -> None:
        """B −= A V without its diagonal, where V holds `values` in these rows and is zero elsewhere."""
        v = np.zeros(len(B), B.dtype)
        for b, column in zip(B.T, values.T, strict=True):
            v[self.rows] = column
            b -= self._read_by @ self._local.with_halo(v)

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
        """Solve the fixed rows, and leave the right-hand side of the others."""
        values = np.where(np.isin(self.rows, self.fixed)[:, None], B[self.rows] / self.diagonal, 0)
        B[self.fixed] = 0
        self.lift(B, values)

    def fixed_size(self, B: Array) -> Array:
        """Not collective. For each column, the A-norm of the largest value that it prescribes."""
        is_set = np.isin(self.rows, np.setdiff1d(self.fixed, self.empty))
        return (np.abs(B[self.rows[is_set]]) / np.sqrt(np.abs(self.diagonal[is_set]))).max(axis=0, initial=0)

    def one_sided(self, is_used: Array) -> Array:
        """The rows where A differs from Aᴴ on vectors that are zero in all fixed rows but the used ones."""
        used = np.zeros(len(is_used))
        used[self.fixed] = is_used[self.fixed]
        differs = abs(self._read_by) @ self._local.with_halo(used) != 0
        differs[self.rows] |= used[self.rows] * self.diagonal[:, 0].imag != 0
        return differs


class ConstantNullSpace:
    """Connected sets of rows on each of which A annihilates the constants."""

    def __init__(self, labels: Array, sizes: Array, anchors: Array) -> None:
        """`labels` is −1 for a row of no body. `anchors` holds one row of each body, on whichever rank."""
        rows = np.flatnonzero(labels >= 0)
        self.sizes, self.anchors, self._labels = sizes, anchors, labels
        shape = len(sizes), len(labels)
        self._members = scipy.sparse.csc_matrix((np.ones(len(rows)), (labels[rows], rows)), shape=shape)

    def local_sums(self, W: Array) -> Array:
        if not Block(W).row_major or W.shape[1] == 1:
            return np.array([self._members @ w for w in W.T])
        # SciPy copies a block whose rows are padded.
        parts = (np.s_[first : first + _ROWS] for first in range(0, len(W), _ROWS))
        return np.transpose(sum(self._members[:, rows] @ W[rows] for rows in parts))

    def subtract_means(self, W: Array, sums: Array) -> None:
        means = np.c_[sums / self.sizes, np.zeros(len(sums))]  # the last is for the label −1
        if not Block(W).row_major:
            for w, mean in zip(W.T, means, strict=True):
                w -= mean[self._labels]
            return
        table = np.ascontiguousarray(means.T)
        for rows in row_slices(W):
            W[rows] -= table.take(self._labels[rows], axis=0)


@dataclass(frozen=True)
class Structure:
    """What sets A apart from a plain definite matrix. Counts are over all ranks."""

    constraints: DirichletRows | None = None
    bodies: ConstantNullSpace | None = None
    fixed_rows: int = 0
    empty_rows: int = 0
    penalty_rows: int = 0
    #: The largest diagonal entry of a free row: a stand-in for those of the others.
    free_diagonal: float = 1.0
    #: That over the smallest.
    contrast: float = 1.0
    #: The mean of a row's sum over its diagonal, where that was looked at.
    dominance: float = 0.0
