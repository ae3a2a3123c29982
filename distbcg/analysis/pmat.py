"""A positive definite stand-in for A, from which a preconditioner can be built."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from .._base.runtime import Array, Mat
from ..blocks import entries
from ..blocks.dirichlet_rows import Structure
from ..blocks.matrix import Matrix


def needs_pmat(matrix: Matrix, structure: Structure) -> bool:
    return matrix.is_readable and (
        matrix.sign < 0 or structure.fixed_rows > 0 or structure.bodies is not None
    )


def split_free(matrix: Matrix, structure: Structure) -> tuple[Array, scipy.sparse.csr_matrix]:
    """Collective. `LocalRows.split`, with the fixed rows cut loose."""
    local = matrix.local_rows()
    diagonal, off = local.split()
    if structure.constraints is not None:
        is_free = np.ones(local.count)
        is_free[structure.constraints.fixed] = 0
        off.data *= local.with_halo(is_free)[local.column]
        diagonal[structure.constraints.fixed] = structure.free_diagonal
    return diagonal, off


def definite_rows(matrix: Matrix, structure: Structure) -> scipy.sparse.csr_matrix:
    """Collective. This rank's rows with global columns: fixed rows cut loose, and each body anchored.

    Once the constants are projected out, the anchored matrix has the inverse of the floating one.
    """
    local, (diagonal, off) = matrix.local_rows(), split_free(matrix, structure)
    if structure.bodies is not None:
        diagonal[structure.bodies.anchors] *= 2
    own = np.arange(local.count)
    # Zeros stay, so that a pattern of blocks does.
    positions = (
        np.r_[np.repeat(own, np.diff(local.start)), own],
        np.r_[local.global_columns(), own + local.first],
    )
    shape = local.count, matrix.A.getSize()[1]
    return scipy.sparse.csr_matrix((np.r_[off.data, diagonal], positions), shape=shape)


def create_pmat(matrix: Matrix, structure: Structure) -> Mat:
    """Collective. The caller destroys it."""
    rows = definite_rows(matrix, structure)
    return entries.aij_like(matrix.A, rows.indptr, rows.indices, rows.data)
