"""T = A S for sparse A by the C kernel, which also forms SᴴT while both are in the cache.

Rows that read only this rank's entries are multiplied while the halo travels; the others afterwards.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._base.memory import aligned_empty
from .._base.runtime import Array, PETSc
from .block import Block
from .entries import Triple
from .halo import Exchange
from .kernels import LANES, _native, narrowed
from .profile import Profile
from .rows import LocalRows

# Stored by diagonals, A may take so many times the room of its values.
_MOST_FILL = 1.5


class _Plan(NamedTuple):
    """What depends on the block's shape alone. Both products still lack S, T, the edges and the Grams."""

    name: str
    interior: Callable[..., None]
    boundary: Callable[..., None]
    edges: Array
    gram_size: int
    sent: Array
    exchange: Exchange
    flops: int


class PackedProduct:
    def __init__(self, rows: LocalRows, instruction_set: str, profile: Profile) -> None:
        self._set, self._profile = instruction_set, profile
        self._csr = start, column, _ = rows.start, rows.column, rows.value
        self._boundary, self._halo = rows.boundary, rows.halo
        self._run, self._boundary_run = inner_runs(rows), find_runs(start, column, self._boundary)
        low, high = _row_extents(start, column)
        low[self._boundary], high[self._boundary] = rows.count, -1
        self._reach, self._ring_rows, self._mask = _plan_ring(low, high)
        self._buffers: dict[str, Array] = {}
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def _buffer(self, name: str, rows: int, stride: int) -> Array:
        if name not in self._buffers or len(self._buffers[name]) < rows * stride:
            self._buffers[name] = aligned_empty(rows * stride, np.float64)
            self._buffers[name][:] = 0
            self._plans.clear()  # they would keep the old buffer alive
        return self._buffers[name][: rows * stride].reshape(rows, stride)

    def apply(self, S: Block, T: Block) -> None:
        self.apply_gram(S, T, ())

    def _plan(self, S: Block, widths: Sequence[int]) -> _Plan:
        name = narrowed(self._set, S.width)
        stride = S.array.strides[0] // 8 if S.row_major else -(-S.width // LANES[name]) * LANES[name]
        if not S.row_major and self.diagonals is not None:
            interior = partial(_native.multiply_diagonals, self._set, self._csr, self.diagonals, self._reach)
        else:
            ring_rows, mask = (0, -1) if S.row_major else (self._ring_rows, self._mask)  # rows need no ring
            ring = self._buffer("ring", ring_rows, stride)
            interior = partial(_native.multiply, name, self._csr, self._run, None, self._reach, ring, mask)
        received, size = self._buffer("received", len(self._halo.wanted), stride), sum(w * w for w in widths)
        sent = self._buffer("sent", len(self._halo.sent_rows), stride)
        return _Plan(
            name,
            interior,
            partial(
                _native.multiply, name, self._csr, self._boundary_run, self._boundary, None, received, -1
            ),
            np.cumsum([0, *widths], dtype=np.int64),
            size,
            sent,
            self._halo.exchange(sent, received),
            2 * len(self._csr[2]) * S.width + len(S.array) * size,
        )

    @cached_property
    def diagonals(self) -> Triple | None:
        rows = len(self._run)
        _native.find_diagonals(self._csr, rows, start := np.empty(-(-rows // _native.SLICE) + 1, np.int64))
        if not 0 < (size := int(start[-1]) * _native.SLICE) <= _MOST_FILL * len(self._csr[2]):
            return None
        diagonals = start, np.empty(start[-1], np.int32), aligned_empty(size, np.float64)
        _native.find_diagonals(self._csr, rows, *diagonals)
        return diagonals

    def apply_gram(self, S: Block, T: Block, widths: Sequence[int]) -> Array:
        """T = A S, and this rank's share of SᴴT for each group of columns, one after another."""
        shape = S.width, S.array.strides[0], *widths
        if (plan := self._plans.get(shape)) is None:
            with self._profile.setup:
                plan = self._plans[shape] = self._plan(S, widths)
        name, interior, boundary, edges, gram_size, sent, exchange, flops = plan
        grams, halo = np.zeros(gram_size), self._halo
        with self._profile.product:
            if not halo:
                interior(S.array, T.array, edges, grams)
            else:
                _native.gather(name, halo.sent_rows, sent, S.array)
                exchange.run(interior, S.array, T.array, edges, grams)
                boundary(S.array, T.array, edges, grams)
                self._profile.halo_bytes += halo.foreign_rows * sent.shape[1] * 8
            PETSc.Log.logFlops(flops)
        return grams


def _row_extents(start: Array, column: Array) -> tuple[Array, Array]:
    """The least and greatest column of each row; an empty row counts as touching its own."""
    own, is_filled = np.arange(len(start) - 1), start[:-1] < start[1:]
    if not len(column):
        return own, own.copy()
    low, high = column.take(start[:-1], mode="clip"), column.take(start[1:] - 1, mode="clip")
    return np.where(is_filled, low, own), np.where(is_filled, high, own)


def find_runs(start: Array, column: Array, rows: Array | None) -> Array:
    run = np.zeros(len(start) - 1 if rows is None else len(rows), np.uint8)
    _native.find_runs(start, column, rows, run)
    return run


def inner_runs(rows: LocalRows) -> Array:
    """Without the rows that read the halo."""
    if rows.run is None:
        rows.run = find_runs(rows.start, rows.column, None)
        rows.run[rows.boundary] = 0
    return rows.run


def _plan_ring(low: Array, high: Array) -> tuple[Array, int, int]:
    """How far each chunk of rows reads, and the rows and index mask of a ring that holds what it needs."""
    n, chunk = len(low), _native.CHUNK
    heads = np.arange(0, n, chunk)
    reach = np.maximum.accumulate(np.maximum.reduceat(high, heads) + 1)
    window = (-(-reach // chunk) * chunk - np.minimum.reduceat(low, heads)).max(initial=chunk)
    rows = 1 << int(window - 1).bit_length()
    return (reach.astype(np.int32), *((rows, rows - 1) if rows < n else (n, -1)))
