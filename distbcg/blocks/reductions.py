"""Every reduction of an iteration."""

from __future__ import annotations

import hashlib
import os
import platform
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._base.collective import everywhere
from .._base.dispatch import Algebra
from .._base.random import uniform
from .._base.runtime import MPI, Array, Comm, PETSc
from .._base.small import adjoint, column_dots, invert_definite
from .block import Block
from .kernels import Kernels
from .kernels.reference import row_slices, times
from .profile import Profile

V = TypeVar("V")

OPEN_MPI_ALGORITHM = "OMPI_MCA_coll_libnbc_iallreduce_algorithm"


class Reductions:
    """Methods are collective unless they say not."""

    def __init__(self, comm: Comm, kernels: Kernels, profile: Profile) -> None:
        self.comm, self.kernels, self.profile = comm, kernels, profile
        self.dtype = PETSc.ScalarType
        self.algebra = Algebra(kernels.compiled)
        self._ranks_round_alike = comm.size == 1 or self._same_everywhere(
            _arithmetic_fingerprint(self.algebra)
        )

    @cached_property
    def _may_overlap(self) -> bool:
        return everywhere(self.comm, _overlap_is_free())

    def _same_everywhere(self, value: int) -> bool:
        largest, negated_smallest = self.maximum(np.array([value, -value], float))
        return bool(largest == -negated_smallest)

    def reduce_in_place(
        self, total: Array, operation: Any, behind: Sequence[Callable[[], None]] = ()
    ) -> Array:
        """The jobs `behind` it run while it travels, or else after it."""
        profile = self.profile
        if behind and self._may_overlap:
            with profile.reductions:
                request = self.comm.Iallreduce(MPI.IN_PLACE, total, operation)
            try:
                for job in behind:
                    job()
            finally:  # or MPI would write to freed memory
                with profile.reductions:
                    request.Wait()
        else:
            with profile.reductions:
                self.comm.Allreduce(MPI.IN_PLACE, total, operation)
            for job in behind:
                job()
        profile.reduction_count += 1
        profile.reduction_bytes += total.nbytes
        return total

    def sum(self, local: Array) -> Array:
        return self.reduce_in_place(np.array(local, order="C"), MPI.SUM)

    def maximum(self, local: Array) -> Array:
        return self.reduce_in_place(np.array(local, order="C"), MPI.MAX)

    def anywhere(self, condition: Array) -> bool:
        return bool(self.maximum(np.array([float(condition.any())]))[0])

    def agree(self, value: V) -> V:
        """The same value on all ranks, for one that each has computed from reduced data.

        Ranks with different processors or libraries could round, and then branch, differently. Only
        then does this communicate.
        """
        return value if self._ranks_round_alike else self.comm.bcast(value)

    def local_gram(self, X: Block, Y: Block, is_hermitian: bool = True) -> Array:
        """Not collective. This rank's share of XᴴY, for two work blocks of one group."""
        G = np.empty((X.width, X.width), self.dtype)
        with self.profile.dense:
            self.kernels.gram(X.array, Y.array, G, not is_hermitian)
            PETSc.Log.logFlops((2 - is_hermitian) * len(X.array) * G.size)
        return G

    def gram(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_gram(X, Y))

    def local_inner(self, X: Block, Y: Block) -> Array:
        """Not collective. This rank's share of XᴴY, for blocks of any width and layout."""
        if X.width == Y.width == 1 and self.kernels.compiled and X.array.dtype == Y.array.dtype:
            return self.kernels.dots(X.array, Y.array)[:, None]
        G = np.zeros((X.width, Y.width), self.dtype)
        for rows in row_slices(X.array):
            G += adjoint(X.array[rows]) @ Y.array[rows]
        return G

    def inner(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_inner(X, Y))

    def local_dots(self, X: Block, Y: Block) -> Array:
        """Not collective. This rank's share of the diagonal of XᴴY."""
        return self.kernels.dots(X.array, None if Y is X else Y.array)

    def dots(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_dots(X, Y))

    def weighted_norms(self, weight: Array, X: Block, C: Array | None) -> Array:
        """The column norms of diag(weight)·X·C."""
        if C is None:
            return np.sqrt(self.sum(self.kernels.dots(X.array, None, weight[:, 0])))
        if X.row_major and np.count_nonzero(C, axis=0).max() == 1:  # it only picks columns
            return np.sqrt(self.sum(self.kernels.dots(X.array, None, weight[:, 0]) @ np.abs(C) ** 2))
        squares = np.zeros(C.shape[1])
        for rows in row_slices(X.array):
            part = weight[rows] * times(X.array[rows], C)
            squares += column_dots(part, part)
        return np.sqrt(self.sum(squares))

    def largest(self, X: Block) -> Array:
        """The largest magnitude in each column; Inf where it holds a NaN."""
        return self.maximum(self.kernels.largest(X.array))


def _overlap_is_free() -> bool:
    """Open MPI's Iallreduce goes up a tree and down again by default, and takes as long as two Allreduces."""
    return MPI.get_vendor()[0] != "Open MPI" or OPEN_MPI_ALGORITHM in os.environ


def _arithmetic_fingerprint(algebra: Algebra) -> int:
    """A hash of what the m×m algebra gives on this rank."""
    digest = hashlib.sha256(f"{platform.machine()} {np.__version__} {algebra.compiled}".encode())
    for m in (5, 37):
        X = uniform((0, 2 * m * m), 0).reshape(-1, m)
        inverses = [invert(X.T @ X) for invert in (invert_definite, algebra.invert_definite)]
        digest.update(np.array(inverses).tobytes() + column_dots(X, X).tobytes())
    return int.from_bytes(digest.digest()[:6], "little")
