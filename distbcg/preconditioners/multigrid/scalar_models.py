"""Scalar aggregation assumes that the constant is smooth. Where it is not, it works on a model of the level.

Only the interpolation comes from the model. The coarse matrix is that of A, so a poor one costs iterations.
"""

from __future__ import annotations

import numpy as np

from ..._base.runtime import Array, Comm
from ...blocks import kernels
from .aggregation import Grid, Interpolation
from .galerkin import Transfer

_SWEEPS = 12
# A sweep may lower an entry to this share, so that the vector stays positive on any matrix.
_LEAST = 0.25


def by_fields(grid: Grid, field: Array) -> Grid:
    """Without the links between the components of a vector field, so that each is coarsened by itself."""
    A = grid.A
    is_within = field.repeat(np.diff(A.start)) == grid.around.extend(field)[A.column]
    return grid._replace(A=A._replace(value=A.value * is_within))


def coarse_fields(found: Interpolation, field: Array) -> Array:
    coarse = np.zeros(found.nodes + 1, field.dtype)
    coarse[found.aggregates] = field
    return coarse[:-1]


def smooth_vector(comm: Comm, grid: Grid, guess: Array | None) -> Array:
    """Collective. A positive w with Aw near zero, by Jacobi's sweeps from the guess, or else 1 or D^-½."""
    A, around, _, scale = grid
    scale, image, sums = scale[: A.rows], np.empty(A.rows), np.empty(A.rows)

    def roughness(w: Array) -> float:
        kernels._native.block_times(A, around.extend(w), image)
        return float(comm.allreduce(np.minimum(np.abs(image) * scale**2 / w, 1).sum()))

    w = min(np.ones(A.rows), np.where(scale > 0, scale, 1), key=roughness) if guess is None else guess
    kernels._native.block_times(A._replace(value=np.maximum(A.value, 0)), around.extend(w), sums)
    step = np.divide(
        0.8 * w, sums, out=np.zeros(A.rows), where=scale > 0
    )  # as for the diagonal of an M-matrix
    for _ in range(_SWEEPS):
        kernels._native.block_times(A, around.extend(w), image)
        w = np.maximum(w - step * image, _LEAST * w)
    return w


def interpolated_constant(transfers: list[Transfer]) -> Array:
    """Collective. It has had the sweeps of all levels, which reach much further than those of the finest."""
    w = np.ones(transfers[-1].below.own)
    for transfer in reversed(transfers):
        w = transfer.P.csr() @ transfer.below.extend(w)
    least = w[w > 0].min(initial=1.0)
    return np.maximum(w, least)


def scaled(grid: Grid, w: Array) -> Grid:
    """WAW, whose smooth vector is the constant."""
    A = grid.A
    value = w.repeat(np.diff(A.start))
    value *= A.value
    value *= grid.around.extend(w)[A.column]
    return grid._replace(A=A._replace(value=value))


def unscaled(found: Interpolation, w: Array) -> Interpolation:
    """From that of WAW."""
    return found._replace(P=found.P._replace(value=found.P.value * w.repeat(np.diff(found.P.start))))
