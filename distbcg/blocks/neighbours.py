"""Rows of a row-major panel that other ranks own, sent in either direction and in any precision."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._base.runtime import MPI, Array, Comm, Mat
from .entries import Triple, stored_csr

Csr: TypeAlias = scipy.sparse.csr_matrix
_TAG = 18


class Exchange(NamedTuple):
    """Buffers by rank."""

    comm: Comm
    outgoing: dict[int, Array]
    incoming: dict[int, Array]

    def run(self) -> None:
        comm, outgoing, incoming = self
        requests = [comm.Irecv(buffer, rank, _TAG) for rank, buffer in incoming.items()]
        MPI.Request.Waitall(requests + [comm.Isend(buffer, rank, _TAG) for rank, buffer in outgoing.items()])

    def reversed(self) -> Exchange:
        return Exchange(self.comm, self.incoming, self.outgoing)


class Neighbours:
    """A panel has this rank's `own` rows, and then the `wanted` ones. Methods are collective."""

    def __init__(self, comm: Comm, ranges: Array, wanted: Array) -> None:
        """`ranges` are the ranks' first rows, with the total last. `wanted` is sorted."""
        self._comm, self.wanted = comm, wanted
        self.own = int(ranges[comm.rank + 1] - ranges[comm.rank])
        edges = wanted.searchsorted(ranges)
        asked = comm.alltoall([wanted[edges[r] : edges[r + 1]] - ranges[r] for r in range(comm.size)])
        self.sent_rows = np.concatenate(asked).astype(np.int64)
        self._readers = _spans(np.cumsum([0, *map(len, asked)]))
        self._owners = _spans(self.own + edges)

    def __bool__(self) -> bool:
        return bool(self._readers or self._owners)

    @property
    def extent(self) -> int:
        """The rows of a panel."""
        return self.own + len(self.wanted)

    def filling(self, packed: Array, panel: Array) -> Exchange:
        """Not collective. From `packed`, which holds the `sent_rows`, to the others' wanted rows."""
        return Exchange(self._comm, _parts(packed, self._readers), _parts(panel, self._owners))

    def fill(self, panel: Array) -> None:
        """Fetch the wanted rows."""
        self.filling(panel.take(self.sent_rows, axis=0), panel).run()

    def extend(self, own: Array) -> Array:
        """A vector or panel with its wanted rows."""
        whole = np.empty((self.extent, *own.shape[1:]), own.dtype)
        whole[: self.own] = own
        self.fill(whole)
        return whole

    def collect(self, panel: Array) -> Array:
        """Add the wanted rows to their owners'. Returns the own rows."""
        packed = np.empty((len(self.sent_rows), *panel.shape[1:]), panel.dtype)
        self.filling(packed, panel).reversed().run()
        for span in self._readers.values():
            panel[self.sent_rows[span]] += packed[span]
        return panel[: self.own]

    @property
    def messages(self) -> tuple[int, int]:
        """Those that this rank sends in `fill` and in `collect`."""
        return len(self._readers), len(self._owners)


def _spans(edges: Array) -> dict[int, slice]:
    return {int(rank): slice(edges[rank], edges[rank + 1]) for rank in np.flatnonzero(np.diff(edges))}


def _parts(rows: Array, spans: dict[int, slice]) -> dict[int, Array]:
    return {rank: rows[span] for rank, span in spans.items()}


def beyond(columns: Array, count: int) -> Array:
    """The places of those outside range(count), in one pass: without a sign, the negative ones are large."""
    return np.flatnonzero(columns.view(f"u{columns.itemsize}") >= count)


def distinct(columns: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse. A bad partition has millions of them, but then they lie close."""
    if not len(columns) or np.ptp(columns) > 4 * len(columns):
        return np.unique(columns, return_inverse=True)
    offsets = columns - (least := columns.min())
    is_there = np.bincount(offsets) > 0
    return (np.flatnonzero(is_there) + least).astype(columns.dtype), np.cumsum(is_there)[offsets] - 1


def read_rows(comm: Comm, A: Mat) -> tuple[Csr, Neighbours]:
    """Collective. This rank's rows, with its own columns first and then those of the neighbours.

    `comm` must outlive the result, which that of a matrix from hypre would not.
    """
    return localised(comm, stored_csr(A), np.asarray(A.getOwnershipRangesColumn()))


def localised(comm: Comm, csr: Triple, ranges: Array) -> tuple[Csr, Neighbours]:
    """Collective. The same for rows with global columns, which the ranks own by these ranges."""
    start, column, value = csr
    first, stop = ranges[comm.rank : comm.rank + 2].tolist()
    wanted: Array = np.zeros(0, int)
    if comm.size > 1:
        foreign = beyond(column := column - first, stop - first)
        wanted, position = distinct(column[foreign] + first)
        column[foreign] = stop - first + position
    rows = Csr((len(start) - 1, stop - first + len(wanted)), dtype=value.dtype)
    rows.indptr, rows.indices, rows.data = (
        start.astype(np.int32, copy=False),
        column.astype(np.int32, copy=False),
        value,
    )
    return rows, Neighbours(comm, ranges, wanted)
