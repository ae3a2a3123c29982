"""Sparse matrices of small dense blocks, and their products on one rank.

Without the compiled kernels, and for complex numbers, SciPy does the work, and all blocks are scalars.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.runtime import Array, Comm, is_complex_build
from ...blocks import kernels
from ...blocks.entries import Triple, places_of, unknowns_of
from ...blocks.halo import Csr, Halo, local_columns


def is_compiled() -> bool:
    return bool(kernels.LANES) and not is_complex_build()


class TooDense(Exception):
    """A product has outgrown its limit. Never leaves the package."""


class BlockRows(NamedTuple):
    """Compressed rows. `start` and `column` count blocks; the values stand as those of scalar rows do."""

    start: Array
    column: Array
    value: Array
    columns: int
    height: int = 1
    width: int = 1

    @property
    def rows(self) -> int:
        return len(self.start) - 1

    def diagonal(self) -> Array:
        if not is_compiled():
            return self.csr().diagonal().real
        kernels._native.block_diagonal(self, diagonal := np.empty(self.rows * self.height))
        return diagonal

    def csr(self) -> Csr:
        start, column, value, columns, height, width = self
        if height * width > 1:
            rows = np.arange(self.rows).repeat(height)
            column = unknowns_of(column[places_of(start, rows)], width)
            start = np.r_[0, np.cumsum(np.diff(start)[rows] * width)]
        return Csr((value, column, start), shape=(self.rows * height, columns * width))

    def take(self, rows: Array) -> BlockRows:
        start, size = self.start, self.height * self.width
        return self._replace(
            start=_starts(start[rows + 1] - start[rows]),
            column=self.column[(places := places_of(start, rows))],
            value=self.value.reshape(-1, size)[places].ravel(),
        )

    def between(self, first: int, stop: int) -> BlockRows:
        """These rows, without a copy of their entries."""
        start, size = self.start[first : stop + 1], self.height * self.width
        column, value = self.column[start[0] : start[-1]], self.value[start[0] * size : start[-1] * size]
        return self._replace(start=start - start[0], column=column, value=value)

    def renumbered(self, numbers: Array, columns: int) -> BlockRows:
        return self._replace(column=numbers[self.column], columns=columns)

    def emptied(self, rows: Array) -> BlockRows:
        """Without the entries of these rows."""
        if not len(rows):
            return self
        lengths = np.diff(self.start)
        lengths[rows] = 0
        return self.take(np.flatnonzero(lengths))._replace(start=_starts(lengths))

    def padded(self, before: int, after: int = 0) -> BlockRows:
        """With so many empty rows more."""
        return self._replace(start=np.pad(self.start, (before, after), "edge"))


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def scalar_rows(csr: Triple, columns: int) -> BlockRows:
    return BlockRows(csr[0].astype(np.int64, copy=False), csr[1], csr[2], columns)


def _from_scipy(A: Csr) -> BlockRows:
    return scalar_rows((A.indptr, A.indices.astype(np.int32, copy=False), A.data), A.shape[1])


def stacked(parts: list[BlockRows], like: BlockRows) -> BlockRows:
    """One under the other."""
    parts = [like.between(0, 0), *parts]
    column, value = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
    return BlockRows(
        _starts(np.concatenate([np.diff(part.start) for part in parts])), column, value, *like[3:]
    )


def room(rows: int, blocks: int, columns: int, height: int = 1, width: int = 1) -> BlockRows:
    """For a kernel to fill. Memory that it does not reach costs nothing."""
    arrays = np.empty(rows + 1, np.int64), np.empty(blocks, np.int32), np.empty(blocks * height * width)
    arrays[0][0] = 0
    return BlockRows(*arrays, columns, height, width)


def resized(A: BlockRows, blocks: int) -> BlockRows:
    """In place, for one from `room`."""
    A.column.resize(blocks, refcheck=False)
    A.value.resize(blocks * A.height * A.width, refcheck=False)
    return A


def in_blocks(A: BlockRows, size: int) -> BlockRows:
    """Scalar rows, whose columns may be global, with zeros where a block is not full."""
    if size == 1:
        return A
    blocks = room(A.rows // size, len(A.column) // size**2, A.columns // size, size, size)
    fits = A.column.dtype == np.int32
    if fits and kernels._native.find_blocks(A, blocks) == blocks.rows:
        return blocks._replace(value=A.value)
    filled = A.csr().tobsr((size, size))
    filled.sort_indices()
    return blocks._replace(
        start=filled.indptr.astype(np.int64), column=filled.indices, value=filled.tocsr().data
    )


def localised(comm: Comm, A: BlockRows, ranges: Array) -> tuple[BlockRows, Halo]:
    """Collective. From global columns to this rank's own by these ranges, and then the halo's."""
    column, halo = local_columns(comm, A.column, ranges)
    return A._replace(column=column, columns=halo.extent), halo


def product(
    A: BlockRows,
    B: BlockRows,
    *,
    diagonal: Array | None = None,
    is_lower: bool = False,
    left: Array | None = None,
    pattern: BlockRows | None = None,
    most: float = np.inf,
) -> BlockRows:
    """diag(left)·A·B, on the `pattern` of an earlier product of the same patterns if there is one.

    A `diagonal` takes the place of that of A, and `is_lower` leaves out all that lies above it. Each row then
    begins with the pattern of that of B. Raises `TooDense` before it has many more than the `most` values.
    """
    if not is_compiled():
        return _from_scipy(_edited(A, B.rows, diagonal, is_lower, left) @ B.csr())
    if pattern is not None:
        C = pattern._replace(value=np.empty(len(pattern.column) * A.height * B.width))
    else:
        C = room(A.rows, 3 * len(B.column) + A.rows, B.columns, A.height, B.width)
    multiply, done, is_known = kernels._native.multiply_blocks, 0, pattern is not None
    while (done := multiply(A, B, C, left, diagonal, is_lower, is_known, done)) < A.rows:
        if len(C.value) > most:
            raise TooDense
        resized(C, 2 * len(C.column))
    return C if is_known else resized(C, C.start[-1])


def _edited(A: BlockRows, columns: int, diagonal: Array | None, is_lower: bool, left: Array | None) -> Csr:
    edited = A.csr().tocoo()
    row, column, value = edited.row, edited.col, edited.data
    if diagonal is not None:
        stays, own = column < row if is_lower else column != row, np.arange(A.rows)
        row, column, value = np.r_[row[stays], own], np.r_[column[stays], own], np.r_[value[stays], diagonal]
    return Csr((value if left is None else left[row] * value, (row, column)), shape=(A.rows, columns))


def added(A: BlockRows, B: BlockRows) -> BlockRows:
    columns = max(A.columns, B.columns)
    if not is_compiled():
        return _from_scipy(A._replace(columns=columns).csr() + B._replace(columns=columns).csr())
    total = room(A.rows, len(A.column) + len(B.column), columns, A.height, A.width)
    kernels._native.add_blocks(A, B, total)
    return resized(total, total.start[-1])


def adjoint(A: BlockRows) -> BlockRows:
    if not is_compiled():
        return _from_scipy(A.csr().conj().T.tocsr())
    kernels._native.transpose_blocks(A, result := room(A.columns, len(A.column), A.rows, A.width, A.height))
    return result


def selection(targets: Array, rows: int, size: int, dtype: type) -> BlockRows:
    """The matrix that adds row k of another to row targets[k]."""
    count = len(targets)
    identities: Array = np.tile(np.eye(size, dtype=dtype).ravel(), count)
    return adjoint(BlockRows(np.arange(count + 1), targets.astype(np.int32), identities, rows, size, size))
