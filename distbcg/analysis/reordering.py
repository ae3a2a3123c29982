"""An ordering of the solver's own, where the user's would waste the cache or the network."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.runtime import MPI, Array, Mat, mpi_comm
from ..blocks import entries, kernels
from ..blocks.halo import beyond, rows_with_halo
from ..blocks.redistribution import Redistribution, inverse
from ..blocks.reference_product import ReferenceProduct
from . import partition
from .ordering import band_order, node_graph

# With fewer rows on a rank, a block's rows stay in the cache whatever their order.
LEAST_ROWS = 8192
# Cache lines of a column that a stretch of rows reads, per row. Meshes in a good order have 0.4 to 1.
_SCATTERED = 2.0
_WINDOW = 512
# The share of a rank's entries that read other ranks: at most, and where compact parts would have far less.
_LARGE_HALO, _THIN_PARTS = 0.3, 0.2
# A partition must leave this much of that share. From the second on, the order was as good as random.
_GAIN, _NO_ORDER = 0.5, 0.6


class Reordering:
    """`A` is the user's matrix, or a copy in a better order."""

    def __init__(
        self,
        A: Mat,
        within_ranks: bool | Reordering,
        across_ranks: bool,
        node_size: int = 0,
        must_repeat: bool = False,
    ) -> None:
        """Collective. Given another one, for a matrix of the same layout, it takes that order if it can."""
        self.A, self._original, self._comm = A, A, mpi_comm(A.getComm())
        #: This rank's rows in the user's order. After a partition the solver has another number.
        self.users_rows: int = A.getLocalSize()[0]
        self._move: Redistribution | None = None
        self._block_size = node_size or A.getBlockSize()
        if not (within_ranks and A.getType() in entries.AIJ and _null_space_can_move(A)):
            return
        if isinstance(within_ranks, Reordering):
            may_move = across_ranks or not within_ranks.is_partition
            if may_move and within_ranks._block_size == self._block_size:
                self._try(within_ranks._move, lambda moved: True)
            return
        is_large = A.getSize()[0] >= LEAST_ROWS
        is_spread = across_ranks and is_large and self._comm.size > 1
        if (share := self._halo_share(A) if is_spread else 0) > self._bearable_halo():
            self._try(self._partition(must_repeat), lambda moved: self._halo_share(moved) < _GAIN * share)
        if is_large and (before := self._scatter(self.A)) > _SCATTERED:
            self._try(self._local_order(), lambda moved: self._scatter(moved) < before / 2)
        elif self.is_partition and share > _NO_ORDER and partition.takes_package(A, must_repeat):
            self._try(self._local_order(), lambda moved: True)  # aggregates and sweeps follow the order

    def __bool__(self) -> bool:
        return self._move is not None

    def is_like(self, other: Reordering) -> bool:
        return self._move is other._move

    @property
    def is_partition(self) -> bool:
        return self._move is not None and not self._move.is_local

    @property
    def summary(self) -> str:
        return "partitioned" if self.is_partition else "reordered within ranks" if self else "as given"

    def _try(self, move: Redistribution | None, pays: Callable[[Mat], bool]) -> None:
        if move is None:
            return
        moved = move.matrix(self.A)
        if pays(moved):
            self.destroy()
            self.A = moved
            self._move = move if self._move is None else self._move.then(move)
        else:
            moved.destroy()

    def _bearable_halo(self) -> float:
        """A cube of m nodes has a share of at most 2/∛m. Slabs of a plane or two also cost iterations."""
        nodes = max(1, self.A.getSize()[0] / self._block_size / self._comm.size)
        return min(_LARGE_HALO, max(_THIN_PARTS, 3 / nodes ** (1 / 3)))

    def _halo_share(self, A: Mat) -> float:
        first, stop = A.getOwnershipRange()
        columns = entries.columns_in(A, np.linspace(first, stop - 1, _WINDOW * (stop > first)).astype(int))
        counts = np.array([len(beyond(columns - first, stop - first)), len(columns)])
        foreign, total = self._comm.allreduce(counts)
        return float(foreign / max(total, 1))

    def _scatter(self, A: Mat) -> float:
        first, stop = A.getOwnershipRange()
        lines = [0]
        if stop - first >= LEAST_ROWS:
            starts = (first + (stop - first) * share // 7 for share in (1, 3, 5))
            read = (entries.columns_in(A, np.arange(row, row + _WINDOW)) for row in starts)
            lines = [len(np.unique(columns // 8)) for columns in read]
        return float(self._comm.allreduce(np.median(lines) / _WINDOW, MPI.MAX))

    def _local_order(self) -> Redistribution:
        rows, _ = rows_with_halo(self._comm, self.A)
        own = rows if rows.shape[0] == rows.shape[1] else rows[:, : rows.shape[0]]
        size = self._block_size
        position = entries.unknowns_of(inverse(band_order(node_graph(own.indptr, own.indices, size))), size)
        return Redistribution(
            self._comm, self.A.getOwnershipRange()[0] + position, np.array(self.A.getOwnershipRanges())
        )

    def _partition(self, must_repeat: bool) -> Redistribution | None:
        found = partition.best(self.A, size := self._block_size, must_repeat)
        return found and Redistribution(self._comm, entries.unknowns_of(found[0], size), size * found[1])

    def original_rows(self) -> Array | None:
        """Collective. The user's number of each of this rank's rows, if they differ."""
        rows = self._original.getOwnershipRange()
        return None if self._move is None else self._move.vector(np.arange(*rows))

    def forward(self, X: Array, out: Array) -> None:
        """Collective if rows change ranks, like `back`."""
        if self._move is None:
            return kernels.select(out.dtype).copy(out, X)
        self._move.forward(X, out)

    def back(self, X: Array, out: Array) -> None:
        if self._move is None:
            return kernels.select(out.dtype).copy(out, X)
        self._move.back(X, out)

    def of_product(self, reference: ReferenceProduct) -> ReferenceProduct:
        """Collective. The same product in this order."""
        return reference if self._move is None else ReferenceProduct(*map(self._move.vector, reference))

    def moved(self, X: Array) -> Array:
        """Collective. A few columns in this order."""
        return X if self._move is None else self._move.vector(X)

    def restored(self, X: Array) -> Array:
        """X in the user's order: a copy only if that differs."""
        if self._move is not None:
            self._move.back(X, X := np.empty((self.users_rows, X.shape[1]), X.dtype))
        return X

    def destroy(self) -> None:
        """Frees the copy of A. Blocks can still be moved."""
        if self.A is not self._original:
            self.A.destroy()


def _null_space_can_move(A: Mat) -> bool:
    """One that is given as a function cannot."""
    if not (space := A.getNullSpace()):
        return True
    vectors = space.getVecs()
    can_move = space.getFunction() is None and bool(vectors or space.hasConstant())
    for thing in (*vectors, space):
        thing.destroy()
    return can_move
