"""Rows on their way to new places, on this rank or another."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from .._base.runtime import MPI, Array, Comm, Mat, PETSc, mpi_comm
from .neighbours import read_rows


class Move:
    """Methods are collective, unless the move `is_local`."""

    def __init__(self, comm: Comm, position: Array, ranges: Array) -> None:
        """Row i of this rank becomes global row position[i], in a layout with these ownership ranges."""
        self._comm, self._position, self._ranges = comm, position, ranges
        self._order = np.argsort(position)
        self._sent = np.diff(position[self._order].searchsorted(ranges))
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.is_local = bool(comm.allreduce(self._sent[comm.rank] == len(position), MPI.LAND))
        self.rows = int(self._received.sum())
        self._place = self._exchange(position[self._order], self._sent, self._received) - ranges[comm.rank]
        # Gathers are faster than scatters, so keep both permutations in both directions.
        self._from_place, self._from_order = np.argsort(self._place), np.argsort(self._order)

    def _exchange(self, values: Array, sent: Array, received: Array) -> Array:
        if self.is_local:
            return values
        arrived = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        width = math.prod(values.shape[1:])
        self._comm.Alltoallv((values, sent * width), (arrived, received * width))
        return arrived

    def forward(self, x: Array) -> Array:
        arrived = self._exchange(x.take(self._order, axis=0), self._sent, self._received)
        return arrived if self.is_local else arrived.take(self._from_place, axis=0)

    def back(self, x: Array) -> Array:
        if not self.is_local:
            x = self._exchange(x.take(self._place, axis=0), self._received, self._sent)
        return x.take(self._from_order, axis=0)

    def matrix(self, A: Mat) -> Mat:
        """An AIJ matrix with rows and columns moved, and its null spaces with them."""
        rows, around = read_rows(self._comm, A)
        rows = rows[self._order]
        column, size = around.extend(self._position.astype(PETSc.IntType))[rows.indices], A.getSize()[1]
        lengths = self._exchange(np.diff(rows.indptr), self._sent, self._received)
        sent = np.diff(rows.indptr[np.r_[0, np.cumsum(self._sent)]])
        received = np.array(self._comm.alltoall(sent.tolist()))
        value, column = (self._exchange(values, sent, received) for values in (rows.data, column))
        rows = scipy.sparse.csr_matrix((value, column, np.r_[0, np.cumsum(lengths)]), shape=(self.rows, size))
        rows = rows if self.is_local else rows[self._from_place]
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
            twin.setArray(self.forward(vector.array_r))
        moved = PETSc.NullSpace().create(space.hasConstant(), new, mpi_comm(like.getComm()))
        for vector in (*old, *new):
            vector.destroy()
        return moved
