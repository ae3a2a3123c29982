"""A copy of this rank's rows of A, with the halo that they read."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._base.runtime import MPI, Array, Mat, PETSc, mpi_comm
from . import entries, kernels
from .graph import Graph
from .halo import Halo, beyond, distinct

_GOLDEN = 0.6180339887498949


class Couplings(NamedTuple):
    #: Where each row has its diagonal entry, or −1.
    diagonal_places: Array
    #: Of the magnitudes of its other entries.
    sums: Array


class LocalRows:
    """Compressed rows, whose sorted columns number this rank's own rows first and then the halo's.

    A row that reads any other rank is a `boundary` row, and takes all its operands from the halo. So each
    row has one source, and the others can be multiplied while the halo travels.
    """

    def __init__(self, A: Mat) -> None:
        """Collective. Needs `entries.is_readable`."""
        self.first, stop = A.getOwnershipRange()
        self.count = n = stop - self.first
        self.comm = mpi_comm(A.getComm())
        rows = scipy.sparse.csr_matrix(entries.local_csr(A)[::-1], shape=(n, A.getSize()[1]))
        rows.sort_indices()  # PETSc takes a user's arrays as they are
        self.start, column, self.value = rows.indptr.astype(np.int64), rows.indices, rows.data
        column -= self.first
        foreign = beyond(column, n)
        self.boundary = np.unique(self.start.searchsorted(foreign, "right") - 1).astype(np.int32)
        where = self.entries_of(self.boundary)
        wanted, position = distinct(column[where])
        if self.comm.allreduce(n + len(wanted), MPI.MAX) > entries.MOST_ON_A_RANK:
            raise ValueError(entries.too_many("columns", "distbcg's product"))
        column[where] = n + position
        self.column = column.astype(np.int32, copy=False)
        #: The global number of each row of the halo.
        self.wanted = wanted + self.first
        self.halo = Halo(self.comm, np.asarray(A.getOwnershipRanges()), self.wanted)
        #: How many rows from each on share a pattern, once a packed product has looked. 0 on the boundary.
        self.run: Array | None = None

    def entries_of(self, rows: Array) -> Array:
        return entries.places_of(self.start, rows)

    def matrix(self, value: Array) -> scipy.sparse.csr_matrix:
        """This pattern with the given values. It multiplies what `with_halo` returns."""
        shape = self.count, self.count + len(self.wanted)
        return scipy.sparse.csr_matrix((value, self.column, self._short_start), shape=shape)

    @cached_property
    def _short_start(self) -> Array:
        """SciPy would look through the starts and the columns each time, to find their common type."""
        return self.start.astype(np.int32) if self.start[-1] <= entries.MOST_ON_A_RANK else self.start

    @cached_property
    def couplings(self) -> Couplings:
        own = np.arange(self.count, dtype=np.int32)
        numbers = self.boundary + np.int64(self.first)
        own[self.boundary] = np.where(
            np.isin(numbers, self.wanted), self.count + self.wanted.searchsorted(numbers), -1
        )
        places, sums = np.full(self.count, -1), np.empty(self.count)
        if kernels.select(self.value.dtype).compiled:
            kernels._native.find_couplings((self.start, self.column, self.value), own, places, sums)
            return Couplings(places, sums)
        row = np.arange(self.count).repeat(np.diff(self.start))
        is_diagonal = self.column == own[row]
        places[row[is_diagonal]] = np.flatnonzero(is_diagonal)
        return Couplings(
            places, np.bincount(row, np.where(is_diagonal, 0, np.abs(self.value)), self.count) * 1.0
        )

    @property
    def graph(self) -> Graph:
        own = self.wanted - self.first
        return Graph(
            self.start, self.column, np.where((own >= 0) & (own < self.count), own, -1).astype(np.int32)
        )

    def sample(self, most: int = 1000) -> Array:
        """Some rows, spread over all, and at no fixed stride."""
        if self.count <= most:
            return np.arange(self.count)
        return np.unique((np.arange(most) * _GOLDEN % 1 * self.count).astype(int))

    def diagonal(self) -> Array:
        places = self.couplings.diagonal_places
        return (
            np.where(places < 0, 0, self.value[places])
            if len(self.value)
            else np.zeros(self.count, self.value.dtype)
        )

    def off_diagonal(self, rows: Array) -> scipy.sparse.csr_matrix:
        """These rows, with zeros in the place of their diagonal entries."""
        where, lengths = self.entries_of(rows), self.start[rows + 1] - self.start[rows]
        value = np.where(where == self.couplings.diagonal_places[rows].repeat(lengths), 0, self.value[where])
        csr = value, self.column[where], np.r_[0, np.cumsum(lengths)]
        return scipy.sparse.csr_matrix(csr, shape=(len(rows), self.halo.extent))

    def split(self) -> tuple[Array, scipy.sparse.csr_matrix]:
        """The diagonal, and the matrix with zeros in its place."""
        places, off = self.couplings.diagonal_places, np.append(self.value, 0)  # the last serves the place −1
        diagonal, off[places] = off[places], 0
        return diagonal, self.matrix(off[:-1])

    def global_columns(self) -> Array:
        column, where = np.add(self.column, self.first, dtype=PETSc.IntType), self.entries_of(self.boundary)
        column[where] = self.wanted[self.column[where] - self.count]
        return column

    def as_csr(self) -> tuple[Array, Array, Array]:
        """As PETSc would give them, but not to be changed."""
        return self.start, self.global_columns() if self.first or self.halo else self.column, self.value

    def with_halo(self, x: Array) -> Array:
        """Collective. This rank's entries of a vector, then the halo's."""
        return self.halo.extend(x)
