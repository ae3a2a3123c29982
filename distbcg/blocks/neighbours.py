"""Rows of a row-major panel that other ranks own, sent in either direction and in any precision."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy.sparse

from .._base.runtime import MPI, Array, Comm, Mat

Csr: TypeAlias = scipy.sparse.csr_matrix
_TAG = 18


class Neighbours:
    """A panel has this rank's `own` rows, and then the `wanted` ones. Methods are collective."""

    def __init__(self, comm: Comm, ranges: Array, wanted: Array) -> None:
        """`ranges` are the ranks' first rows, with the total last. `wanted` is sorted."""
        self._comm, self.wanted = comm, wanted
        self.own = int(ranges[comm.rank + 1] - ranges[comm.rank])
        edges = wanted.searchsorted(ranges)
        asked = comm.alltoall([wanted[edges[r] : edges[r + 1]] - ranges[r] for r in range(comm.size)])
        self._sent = {rank: rows for rank, rows in enumerate(asked) if len(rows)}
        self._received = {
            rank: slice(self.own + edges[rank], self.own + edges[rank + 1])
            for rank in range(comm.size)
            if edges[rank] < edges[rank + 1]
        }
        self.sent_rows = np.concatenate([np.zeros(0, int), *self._sent.values()])

    def __bool__(self) -> bool:
        return bool(self._sent or self._received)

    def _exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        requests = [self._comm.Irecv(buffer, rank, _TAG) for rank, buffer in incoming.items()]
        MPI.Request.Waitall(
            requests + [self._comm.Isend(buffer, rank, _TAG) for rank, buffer in outgoing.items()]
        )

    def fill(self, panel: Array) -> None:
        """Fetch the wanted rows."""
        if self:
            outgoing = {rank: panel.take(rows, axis=0) for rank, rows in self._sent.items()}
            self._exchange(outgoing, {rank: panel[rows] for rank, rows in self._received.items()})

    def extend(self, own: Array) -> Array:
        """A vector with its wanted entries."""
        whole = np.r_[own, np.zeros(len(self.wanted), own.dtype)]
        self.fill(whole)
        return whole

    def collect(self, panel: Array) -> Array:
        """Add the wanted rows to their owners'. Returns the own rows."""
        if self:
            incoming = {
                rank: np.empty((len(rows), *panel.shape[1:]), panel.dtype)
                for rank, rows in self._sent.items()
            }
            self._exchange({rank: panel[rows] for rank, rows in self._received.items()}, incoming)
            for rank, rows in self._sent.items():
                panel[rows] += incoming[rank]
        return panel[: self.own]


def distinct(columns: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse. A bad partition has millions of them, but then they lie close."""
    if not len(columns) or np.ptp(columns) > 4 * len(columns):
        return np.unique(columns, return_inverse=True)
    offsets = columns - (least := columns.min())
    is_there = np.bincount(offsets) > 0
    return (np.flatnonzero(is_there) + least).astype(columns.dtype), np.cumsum(is_there)[offsets] - 1


def read_rows(comm: Comm, A: Mat, csr: tuple[Array, Array, Array] | None = None) -> tuple[Csr, Neighbours]:
    """Collective. This rank's rows, with its own columns first and then those of the neighbours.

    `comm` must outlive the result, which that of a matrix from hypre would not.
    """
    start, column, value = csr or A.getValuesCSR()
    ranges = np.asarray(A.getOwnershipRangesColumn())
    first, stop = ranges[comm.rank : comm.rank + 2]
    wanted = np.zeros(0, int)
    if comm.size > 1:
        foreign = np.flatnonzero((column < first) | (column >= stop))
        wanted, position = distinct(column[foreign])
        column = column - first
        column[foreign] = stop - first + position
    rows = Csr((len(start) - 1, stop - first + len(wanted)), dtype=value.dtype)
    rows.indptr, rows.indices, rows.data = (
        start.astype(np.int32, copy=False),
        column.astype(np.int32, copy=False),
        value,
    )
    return rows, Neighbours(comm, ranges, wanted)
