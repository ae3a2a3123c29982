"""The null space that the analysis has found: the constants on each floating body."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._base.random import numbers
from .._base.runtime import MPI, Array
from .block import Block
from .bodies import Bodies
from .kernels.reference import row_slices
from .matrix import Matrix
from .null_space import NullSpace
from .reductions import Reductions

_ROWS = 8192  # at a time


class Leaks(NamedTuple):
    """Row sums s that may be no rounding. If so, x lacks a constant on a body, of the A-norm |sᴴx|/√Σs."""

    sums: Array
    #: For each body: |sᴴx| times this must stay under ‖x‖_A.
    weight: Array
    #: For each body: whether a load that does not sum to zero shows it to be grounded.
    may_take_a_load: Array


class FloatingNullSpace(NullSpace):
    def __init__(self, matrix: Matrix, bodies: Bodies, leaks: Leaks | None, is_mended: bool) -> None:
        """It `is_mended` if the diagonal has been changed so that the rows sum to zero."""
        self._sum = Reductions(matrix.comm, matrix.kernels, matrix.profile).sum
        self.bodies, self._leaks, self.is_mended, labels = bodies, leaks, is_mended, bodies.labels
        #: Whether the row sums of some body only add, as those of a leak would.
        self.is_in_doubt = leaks is not None
        self.sizes, users = bodies.sums(np.ones(len(labels))), numbers(matrix.numbers) * 1.0
        #: The first row of each body, in the user's numbers.
        self._names = -bodies.maxima(-users)
        self.dimension = int(bodies.total(np.ones(bodies.number)))
        rows = np.flatnonzero(labels >= 0)
        self.anchors = rows[users[rows] == self._names[labels[rows]]]
        shape = bodies.number, len(labels)
        self._members = scipy.sparse.csc_matrix((np.ones(len(rows)), (labels[rows], rows)), shape=shape)

    def sums(self, W: Block, members: scipy.sparse.csc_matrix | None = None) -> Array:
        """A row for each body."""
        members, shared = self._members if members is None else members, self.bodies.shared
        if not W.row_major or W.width == 1:
            sums = np.array([members @ w for w in W.array.T]).T
        else:  # SciPy copies a block whose rows are padded
            parts = (np.s_[first : first + _ROWS] for first in range(0, len(W.array), _ROWS))
            sums = np.asarray(sum(members[:, rows] @ W.array[rows] for rows in parts))
        if shared:
            sums[:shared] = self._sum(np.ascontiguousarray(sums[:shared]))
        return sums

    def remove(self, W: Block) -> None:
        labels = self.bodies.labels
        means = np.vstack(
            [self.sums(W) / self.sizes[:, None], np.zeros(W.width)]
        )  # the last is for the label −1
        if not W.row_major:
            for w, mean in zip(W.array.T, means.T, strict=True):
                w -= mean[labels]
            return
        for rows in row_slices(W.array):
            W.array[rows] -= means.take(labels[rows], axis=0)

    def squares(self, W: Block) -> Array:
        return self.bodies.total(np.abs(self.sums(W)) ** 2 / self.sizes[:, None])

    def is_refuted_by_load(self, B: Block, allowed: Array) -> bool:
        """Whether a body that may be grounded has more of a column's load than the square `allowed`."""
        if self._leaks is None:
            return False
        weight = self._leaks.may_take_a_load / self.sizes
        return bool((self.bodies.total(weight[:, None] * np.abs(self.sums(B)) ** 2) > allowed).any())

    def is_refuted_by_solution(self, X: Block, norms: Array) -> bool:
        """Whether a leak, if it is one, matters to a column of these A-norms."""
        if (leaks := self._leaks) is None:
            return False
        currents = self.sums(X, self._members @ scipy.sparse.diags(leaks.sums, format="csc"))
        shares = leaks.weight[:, None] * np.abs(currents) / np.where(norms > 0, norms, np.inf)
        return bool((self.bodies.total(shares**2) > 1).any())

    def most_loaded(self, b: Block) -> str:
        """In words, the body on which one column is furthest from summing to zero."""
        sums = np.abs(self.sums(b)[:, 0])
        mine = max(zip(sums / np.sqrt(self.sizes), self.sizes, self._names, strict=True), default=(0, 0, 0))
        _, size, name = self.bodies.comm.allreduce(mine, MPI.MAX)
        return f"the floating body of {size:.0f} rows that begins at row {name:.0f}"
