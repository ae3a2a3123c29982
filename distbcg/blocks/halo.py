"""Rows of a row-major panel that other ranks own, sent in either direction and in any precision."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._base import capi
from .._base.exchange import sparse_exchange
from .._base.runtime import MPI, Array, Comm, Mat
from . import entries
from .entries import stored_csr, unknowns_of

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
        self._owners = _spans(wanted.searchsorted(ranges))
        asked = sparse_exchange(comm, {r: wanted[span] - ranges[r] for r, span in self._owners.items()})
        self.sent_rows = np.concatenate([wanted[:0], *asked.values()]).astype(np.int64)
        self.foreign_rows = len(wanted) - len(asked.get(comm.rank, ()))
        self._readers = dict(
            zip(asked, _spans(np.cumsum([0, *map(len, asked.values())])).values(), strict=True)
        )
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
        """A vector or panel with its wanted rows. Without a halo it is the argument itself."""
        return np.concatenate([own, self.fetch(own)]) if self else own

    def fetch_parts(self, part: Callable[[Array], Any]) -> list[Any]:
        """From each owner of wanted rows, in their order, what `part` gives there for those rows."""
        return self._swap({r: part(self.sent_rows[span]) for r, span in self._readers.items()}, self._owners)

    def collect_parts(self, part: Callable[[slice], Any]) -> list[Any]:
        """The other way, in the order of `sent_rows`. `part` gets a span of the wanted rows."""
        return self._swap({rank: part(span) for rank, span in self._owners.items()}, self._readers)

    def _swap(self, outgoing: dict[int, Any], sources: Iterable[int]) -> list[Any]:
        requests = [self._comm.isend(part, rank, self._tag) for rank, part in outgoing.items()]
        incoming = [self._comm.recv(source=rank, tag=self._tag) for rank in sources]
        MPI.Request.Waitall(requests)
        return incoming

    def widened(self, size: int) -> Halo:
        """Not collective. The halo for which each of these rows stands for so many."""
        if size == 1:
            return self
        halo = copy(self)
        halo.own, halo.extent, halo.foreign_rows = (
            size * self.own,
            size * self.extent,
            size * self.foreign_rows,
        )
        halo.wanted, halo.sent_rows = unknowns_of(self.wanted, size), unknowns_of(self.sent_rows, size)
        halo._readers, halo._owners = (
            {rank: slice(size * span.start, size * span.stop) for rank, span in spans.items()}
            for spans in (self._readers, self._owners)
        )
        return halo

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


def rows_with_halo(comm: Comm, A: Mat) -> tuple[Csr, Halo]:
    """Collective. This rank's rows, with its own columns first and then those of the neighbours.

    `comm` must outlive the result, which that of a matrix from hypre would not.
    """
    start, column, value = stored_csr(A)
    column, halo = local_columns(comm, column, np.asarray(A.getOwnershipRangesColumn()))
    rows = Csr((len(start) - 1, halo.extent), dtype=value.dtype)
    rows.indptr, rows.indices, rows.data = start.astype(np.int32, copy=False), column, value
    return rows, halo


def local_columns(comm: Comm, column: Array, ranges: Array) -> tuple[Array, Halo]:
    """Collective. Global columns, which the ranks own by these ranges, as rows of a panel of that halo."""
    if comm.allreduce(len(column), MPI.MAX) > entries.MOST_ON_A_RANK:
        raise ValueError(entries.too_many("entries", "multigrid and reordering"))
    first, stop = map(int, ranges[comm.rank : comm.rank + 2])
    wanted: Array = np.zeros(0, int)
    if comm.size > 1:
        foreign = beyond(column := column - first, stop - first)
        wanted, position = distinct(column[foreign] + first)
        column[foreign] = stop - first + position
    return column.astype(np.int32, copy=False), Halo(comm, ranges, wanted)
