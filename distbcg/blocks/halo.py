"""Rows of a row-major panel that other ranks own, sent in either direction and in any precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._base import capi
from .._base.runtime import MPI, Array, Comm, Mat
from . import entries
from .entries import Triple, stored_csr

Csr: TypeAlias = scipy.sparse.csr_matrix


class Exchange:
    """Messages between given buffers, by rank. The requests persist, so a run is two calls."""

    def __init__(self, comm: Comm, tag: int, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        self.outgoing = outgoing
        self._requests = [comm.Recv_init(buffer, rank, tag) for rank, buffer in incoming.items()]
        self._requests += [comm.Send_init(buffer, rank, tag) for rank, buffer in outgoing.items()]

    def run(self, job: Callable[..., None] | None = None, *its: Any) -> None:
        """The `job` runs while the messages travel."""
        MPI.Prequest.Startall(self._requests)
        try:
            if job is not None:
                job(*its)
        finally:
            MPI.Request.Waitall(self._requests)

    def __del__(self) -> None:
        for request in self._requests if self._requests and not MPI.Is_finalized() else ():
            request.Free()


class Halo:
    """A panel has this rank's `own` rows, and then the `wanted` ones. Methods are collective."""

    def __init__(self, comm: Comm, ranges: Array, wanted: Array) -> None:
        """`ranges` are the ranks' first rows, with the total last. `wanted` is sorted."""
        self._comm, self._tag, self.wanted = comm, capi.new_tag(comm) if comm.size > 1 else 0, wanted
        self.own = int(ranges[comm.rank + 1] - ranges[comm.rank])
        #: The rows of a panel.
        self.extent = self.own + len(wanted)
        edges = wanted.searchsorted(ranges)
        asked = comm.alltoall([wanted[edges[r] : edges[r + 1]] - ranges[r] for r in range(comm.size)])
        self.sent_rows = np.concatenate(asked).astype(np.int64)
        self.foreign_rows = len(wanted) - len(asked[comm.rank])
        self._readers, self._owners = _spans(np.cumsum([0, *map(len, asked)])), _spans(edges)
        #: Those that this rank sends in `fetch` and in `collect`.
        self.messages = len(self._readers), len(self._owners)

    def __bool__(self) -> bool:
        return any(self.messages)

    def exchange(self, packed: Array, received: Array, back: bool = False) -> Exchange:
        """Not collective. From `packed`, which holds the `sent_rows`, to the others' wanted rows, or back."""
        buffers = _parts(packed, self._readers), _parts(received, self._owners)
        return Exchange(self._comm, self._tag, *buffers[:: -1 if back else 1])

    def fetch(self, own: Array) -> Array:
        """The wanted rows of a vector or a block."""
        received, rows = np.empty((len(self.wanted), *own.shape[1:]), own.dtype), self.sent_rows
        if self:  # `take` is faster, but would first copy any other layout
            packed = own.take(rows, axis=0) if own.flags.c_contiguous else np.ascontiguousarray(own[rows])
            self.exchange(packed, received).run()
        return received

    def extend(self, own: Array) -> Array:
        """A vector or panel with its wanted rows."""
        return np.concatenate([own, self.fetch(own)])

    def collect(self, panel: Array) -> Array:
        """Add the wanted rows to their owners'. Returns the own rows."""
        packed = np.empty((len(self.sent_rows), *panel.shape[1:]), panel.dtype)
        self.exchange(packed, panel[self.own :], back=True).run()
        for span in self._readers.values():
            panel[self.sent_rows[span]] += packed[span]
        return panel[: self.own]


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


def read_rows(comm: Comm, A: Mat) -> tuple[Csr, Halo]:
    """Collective. This rank's rows, with its own columns first and then those of the neighbours.

    `comm` must outlive the result, which that of a matrix from hypre would not.
    """
    return localised(comm, stored_csr(A), np.asarray(A.getOwnershipRangesColumn()))


def localised(comm: Comm, csr: Triple, ranges: Array) -> tuple[Csr, Halo]:
    """Collective. The same for rows with global columns, which the ranks own by these ranges."""
    start, column, value = csr
    if comm.allreduce(int(start[-1]), MPI.MAX) > entries.MOST_ON_A_RANK:
        raise ValueError(entries.too_many("entries", "multigrid and reordering"))
    first, stop = ranges[comm.rank : comm.rank + 2].tolist()
    wanted: Array = np.zeros(0, int)
    if comm.size > 1:
        foreign = beyond(column := column - first, stop - first)
        wanted, position = distinct(column[foreign] + first)
        column[foreign] = stop - first + position
    rows = Csr((len(start) - 1, stop - first + len(wanted)), dtype=value.dtype)
    rows.indptr = start.astype(np.int32, copy=False)
    rows.indices = column.astype(np.int32, copy=False)
    rows.data = value
    return rows, Halo(comm, ranges, wanted)
