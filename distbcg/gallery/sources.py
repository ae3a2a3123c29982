"""Electrodes on the surface of a gallery problem."""

from __future__ import annotations

import numbers

import numpy as np

from .._base.dense import create_dense, local_rows
from .._base.runtime import Array, Mat, PETSc

_SURFACE = "distbcg.surface"


def mark_surface(A: Mat, rows: Array) -> None:
    A.setAttr(_SURFACE, rows)


def electrodes(A: Mat, m: int, seed: int = 0) -> Mat:
    """A dense B for `head` or `ground`: unit currents from m random points of the surface to one more."""
    surface = A.getAttr(_SURFACE) if isinstance(A, PETSc.Mat) and A else None
    if surface is None:
        raise ValueError("electrodes need a matrix from head or ground, which have a surface")
    if not isinstance(m, numbers.Integral) or not 1 <= m < len(surface):
        raise ValueError(f"this surface has room for 1 to {len(surface) - 1} electrodes, not {m!r}")
    reference, *sources = np.random.default_rng(seed % 2**64).choice(surface, m + 1, replace=False)
    B, (first, stop) = create_dense(A, m), A.getOwnershipRange()
    for column, source in zip(local_rows(B).T, sources, strict=True):
        for row, current in ((source, 1), (reference, -1)):
            if first <= row < stop:
                column[row - first] = current
    B.stateIncrease()
    return B
