"""A level as the compiled cycle takes it.

It does the arithmetic of sweeps.py in another order. Let O be A's entries on other ranks, and call the rows
that have such entries, or that other ranks read, the border. Away from it D = I and O = 0. With
G = LP, or (L + D)P on the border, and E = 2D − I − O on the border and 0 elsewhere:

    down:  x = (D + L)⁻¹b,   b_c = PᴴEx − Gᴴx
    up:    on the border x += Px_c;   x = (D + U)⁻¹((2D − I − O)x − Gx_c)

So each way reads one triangle and G, row by row, and the way up needs no b.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.runtime import Array
from ...blocks.entries import Triple
from ...blocks.halo import Csr, Halo
from ...blocks.kernels import _native
from ...blocks.packed import find_runs
from .levels import Level


class Prepared(NamedTuple):
    arrays: tuple[Any, ...]
    around: Halo
    below: Halo
    #: Those that one way reads.
    entries: int


def prepare(level: Level, real: type) -> Prepared:
    n = level.A.shape[0]
    scale, inverse_scale = level.scale[:n], level.inverse_scale
    upper, lower = _scaled(level.A, scale, level.scale, real, parts=2)
    is_border = np.zeros(n, bool)
    is_border[level.around.sent_rows] = True
    if level.A.shape[1] > n:
        is_border[upper[0].searchsorted(np.flatnonzero(upper[1] >= n), "right") - 1] = True
    border = np.flatnonzero(is_border)
    (interpolation,) = _scaled(level.P[border], inverse_scale[border], level.coarse_scale, real, parts=1)
    transfer = _transfer(level, is_border * level.smoother * inverse_scale, real)
    diagonals: tuple[Array, Array] = (1 / level.smoother).astype(real), (level.smoother - 1).astype(real)
    arrays = lower, upper, transfer, interpolation, *diagonals, is_border, border, scale
    return Prepared(arrays, level.around, level.below, len(upper[1]) + len(transfer[1]))


def _room(rows: int, entries: int, real: type) -> Triple:
    return np.zeros(rows + 1, np.int64), np.empty(entries, np.int32), np.empty(entries, real)


def _resize(rows: Triple, entries: int) -> Triple:
    for array in rows[1:]:
        array.resize(entries, refcheck=False)
    return rows


def _triple(A: Csr) -> Triple:
    return A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False), A.data


def _scaled(A: Csr, left: Array, right: Array, real: type, parts: int) -> list[Triple]:
    """diag(left)·A·diag(right): whole, or as its strict upper and lower triangles."""
    out = [_room(A.shape[0], len(A.data) + A.shape[0], real) for _ in range(parts)]
    _native.scale_entries(_triple(A), left, right, *out)
    return [_resize(rows, rows[0][-1]) for rows in out]


def _transfer(level: Level, own: Array, real: type) -> Triple:
    """G, with `own` times each row of the unscaled P for its diagonal term."""
    n, done = len(own), 0
    P = _triple(level.P)
    operands = _triple(level.A), P, find_runs(*P[:2], None), level.scale[:n], own, level.coarse_scale
    G = _room(n, 4 * (len(level.P.data) + n), real)
    while (done := _native.lower_product(*operands, G, done)) < n:
        _resize(G, 2 * len(G[1]))
    return _resize(G, G[0][-1])
