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

from ..._base.memory import aligned_empty
from ..._base.runtime import Array
from ...blocks.entries import Triple, unknowns_of
from ...blocks.halo import Halo
from ...blocks.kernels import _native
from .block_rows import BlockRows, product
from .levels import Level, border_nodes


class Prepared(NamedTuple):
    arrays: tuple[Any, ...]
    around: Halo
    below: Halo
    #: Those that one way reads.
    entries: int


def prepare(level: Level, real: type) -> Prepared:
    A, scale, inverse_scale = level.A, level.scale[: level.around.own], level.inverse_scale
    _native.split_scaled(A, level.scale, lower := _room(A, real), upper := _room(A, real))
    nodes = np.union1d(border_nodes(A), level.around.sent_rows // A.height)
    is_border, P = np.zeros(len(scale), bool), level.P.take(nodes)
    is_border[border := unknowns_of(nodes, A.height)] = True
    _native.combine_scaled(P, inverse_scale[border], level.coarse_scale, interpolation := _room(P, real))
    G = _transfer(level, border, real)
    diagonals: tuple[Array, Array] = (1 / level.smoother).astype(real), (level.smoother - 1).astype(real)
    arrays = *map(_trimmed, (lower, upper, G, interpolation)), *diagonals, is_border, border, scale.copy()
    return Prepared(arrays, level.around, level.below, len(upper[1]) + len(G[1]))


def _room(A: BlockRows, real: type) -> Triple:
    entries = len(A.value) + (rows := A.rows * A.height) + 1
    return np.empty(rows + 1, np.int64), np.empty(entries, np.int32), np.empty(entries, real)


def _trimmed(rows: Triple, size: int = 1) -> Triple:
    rows[1].resize(rows[0][-1], refcheck=False)
    rows[2].resize(rows[0][-1] * size, refcheck=False)
    return rows


def _transfer(level: Level, border: Array, real: type) -> Triple:
    """G, from the H of the Galerkin product, which has half of the diagonal in every row."""
    H, level.H = level.H or product(level.A, level.P, diagonal=level.diagonal / 2, is_lower=True), None
    weight = -level.diagonal / 2
    weight[border] += level.smoother[border] * level.diagonal[border]
    scales = level.scale[: len(weight)], level.coarse_scale
    _native.combine_scaled(H, *scales, G := _room(H, real), (weight, level.P))
    return G


def with_quads(level: Prepared) -> Prepared:
    """For panels of one or two columns. The triangles and G are copied in quads of rows; see kernels.h."""
    lower, upper, G, _, inverse = level.arrays[:5]
    rows, size = len(inverse), _native.QUAD
    count = -(-rows // size)

    def room(terms: int) -> Triple:
        return np.empty(count + 1, np.int64), np.empty(terms, np.int32), np.empty(terms * size, inverse.dtype)

    def triangle(entries: Triple, side: int) -> tuple[Triple, Triple, Array]:
        columns, diagonals = room(len(entries[1]) + 1), room(len(entries[1]) // size + 2)
        inside = aligned_empty(count * size * (size - 1), inverse.dtype.type)
        _native.cut_quads(entries, rows, level.around.extent, columns, side, diagonals, inside, inverse)
        return _trimmed(columns, size), _trimmed(diagonals, size), inside

    _native.cut_quads(G, rows, level.below.extent, terms := room(len(G[1]) + 1))
    more = triangle(lower, -1), triangle(upper, 1), _trimmed(terms, size)
    return level._replace(arrays=level.arrays + more)
