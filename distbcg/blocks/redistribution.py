"""Rows on their way to new places, on this rank or another."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from .._base.collective import everywhere
from .._base.runtime import Array, Comm, Mat, PETSc, mpi_comm
from . import kernels
from .halo import rows_with_halo

_PANEL = 32


def inverse(permutation: Array) -> Array:
    result = np.empty(len(permutation), np.int64)
    result[permutation] = np.arange(len(permutation))
    return result


def _panels(X: Array) -> list[Array]:
    return [X[:, first : first + _PANEL] for first in range(0, X.shape[1], _PANEL)]


class Redistribution:
    """Methods are collective, unless the move `is_local`."""

    def __init__(self, comm: Comm, position: Array, ranges: Array) -> None:
        """Row i of this rank becomes global row position[i], in a layout with these ownership ranges."""
        self._comm, self._position, self._ranges = comm, position, ranges
        first, stop = ranges[comm.rank : comm.rank + 2]
        self.is_local = everywhere(comm, ((first <= position) & (position < stop)).all())
        self._order = inverse(position - first) if self.is_local else np.argsort(position)
        self._sent = np.diff(position[self._order].searchsorted(ranges))
        self._received = self._counts_from(self._sent)
        self.rows = int(self._received.sum())
        #: Where each row stands among those that leave, and where each that arrives belongs.
        self._slot = inverse(self._order)
        self._place = self._exchange(position[self._order], self._sent, self._received) - first

    def then(self, other: Redistribution) -> Redistribution:
        """Both moves as one."""
        position = other._position
        if not self.is_local:
            position = self._exchange(position[self._place], self._received, self._sent)
        return Redistribution(self._comm, position[self._slot], other._ranges)

    def _counts_from(self, sent: Array) -> Array:
        if self.is_local:
            return sent
        self._comm.Alltoall(sent.astype(np.int64), received := np.empty(len(sent), np.int64))
        return received

    def _exchange(self, values: Array, sent: Array, received: Array) -> Array:
        if self.is_local:
            return values
        arrived = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        width = math.prod(values.shape[1:])
        self._comm.Alltoallv((values, sent * width), (arrived, received * width))
        return arrived

    def vector(self, x: Array) -> Array:
        """x in the new order."""
        return self._exchange(x[self._order], self._sent, self._received)[inverse(self._place)]

    def forward(self, X: Array, out: Array) -> None:
        """A block in any layout, a few columns at a time, so that a row travels in whole cache lines."""
        passes = kernels.select(out.dtype)
        for source, target in zip(_panels(X), _panels(out), strict=True):
            rows = target if target.strides[1] == target.itemsize else np.empty(target.shape, out.dtype)
            if self.is_local:
                passes.permute(rows, source, self._slot)
            else:
                passes.permute(leaving := np.empty(source.shape, out.dtype), source, self._slot)
                passes.permute(rows, self._exchange(leaving, self._sent, self._received), self._place)
            if rows is not target:
                passes.copy(target, rows)

    def back(self, X: Array, out: Array) -> None:
        passes = kernels.select(X.dtype)
        for rows, target in zip(_panels(X), _panels(out), strict=True):
            if (source := rows).strides[1] != rows.itemsize:
                passes.copy(rows := np.empty(source.shape, X.dtype), source)
            if not self.is_local:
                passes.permute(rows, leaving := np.empty(rows.shape, X.dtype), self._place, back=True)
                rows = self._exchange(leaving, self._received, self._sent)
            passes.permute(rows, target, self._slot, back=True)

    def matrix(self, A: Mat) -> Mat:
        """An AIJ matrix with rows and columns moved, and its null spaces with them."""
        rows, around = rows_with_halo(self._comm, A)
        rows = rows[self._order]
        column, size = around.extend(self._position.astype(PETSc.IntType))[rows.indices], A.getSize()[1]
        lengths = self._exchange(np.diff(rows.indptr), self._sent, self._received)
        sent = np.diff(rows.indptr[np.r_[0, np.cumsum(self._sent)]])
        received = self._counts_from(sent)
        value, column = (self._exchange(values, sent, received) for values in (rows.data, column))
        rows = scipy.sparse.csr_matrix((value, column, np.r_[0, np.cumsum(lengths)]), shape=(self.rows, size))
        rows = rows if self.is_local else rows[inverse(self._place)]
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType, copy=False), rows.data
        moved = PETSc.Mat().createAIJ((rows.shape,) * 2, A.getBlockSize(), csr=csr, comm=A.getComm())
        for space, attach in (
            (A.getNullSpace(), moved.setNullSpace),
            (A.getNearNullSpace(), moved.setNearNullSpace),
        ):
            if space:
                attach(twin := self._null_space(space, moved))
                twin.destroy()
                space.destroy()
        return moved

    def _null_space(self, space: PETSc.NullSpace, like: Mat) -> PETSc.NullSpace:
        old = space.getVecs()
        new = [like.createVecLeft() for _ in old]
        for vector, twin in zip(old, new, strict=True):
            twin.setArray(self.vector(vector.array_r))
        moved = PETSc.NullSpace().create(space.hasConstant(), new, mpi_comm(like.getComm()))
        for vector in (*old, *new):
            vector.destroy()
        return moved
