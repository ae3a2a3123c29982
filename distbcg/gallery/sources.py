"""Electrodes on the surface of a gallery problem."""

from __future__ import annotations

import numbers

import numpy as np
import scipy.sparse

from .._base.dense import create_dense, local_rows
from .._base.runtime import Array, Mat, PETSc
from .._base.threads import takes_turns

_SURFACE = "distbcg.surface"


def mark_surface(A: Mat, rows: Array) -> None:
    A.setAttr(_SURFACE, rows)


@takes_turns
def electrodes(A: Mat, m: int, seed: int = 0, *, sparse: bool = False) -> Mat:
    """Right-hand sides of unit currents, from random points on the surface to one more. Collective.

    Args:
        A: From `head` or `ground`.
        m: The number of columns.
        seed: Of the points.
        sparse: Whether to give an AIJ Mat.

    Returns:
        A dense or AIJ Mat with the row layout of A.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.electrodes(distbcg.gallery.ground(6), 4).getSize()
        (216, 4)
    """
    surface = A.getAttr(_SURFACE) if isinstance(A, PETSc.Mat) and A else None
    if surface is None:
        raise ValueError("electrodes need a matrix from head or ground, which have a surface")
    if not isinstance(m, numbers.Integral) or not 1 <= m < len(surface):
        raise ValueError(f"this surface has room for 1 to {len(surface) - 1} electrodes, not {m!r}")
    reference, *sources = np.random.default_rng(seed % 2**64).choice(surface, m + 1, replace=False)
    row, (first, stop) = np.r_[sources, [reference] * m], A.getOwnershipRange()
    mine = np.flatnonzero((first <= row) & (row < stop))
    places, currents = (row[mine] - first, mine % m), np.where(mine < m, 1.0, -1.0)
    if sparse:
        rows = scipy.sparse.csr_matrix((currents, places), (stop - first, m), PETSc.ScalarType)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ((A.getSizes()[0], (PETSc.DECIDE, m)), csr=csr, comm=A.getComm())
    B = create_dense(A, m)
    local_rows(B)[places] = currents
    B.stateIncrease()
    return B
