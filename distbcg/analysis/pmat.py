"""The preconditioning matrix: a positive definite one near A, from which a preconditioner can be built."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from .._base.runtime import Array, Mat
from ..blocks import entries
from ..blocks.matrix import Matrix
from ..blocks.projector import Projector


def needs_pmat(matrix: Matrix, projector: Projector) -> bool:
    return matrix.is_readable and (
        matrix.sign < 0 or projector.dirichlet.eliminated_count > 0 or projector.found.dimension > 0
    )


def split_free(matrix: Matrix, projector: Projector) -> tuple[Array, scipy.sparse.csr_matrix]:
    """Collective. `LocalRows.split`, with eliminated Dirichlet rows cut loose."""
    local = matrix.local_rows()
    diagonal, off = local.split()
    if dirichlet := projector.dirichlet:
        is_free = np.ones(local.count)
        is_free[dirichlet.eliminated] = 0
        off.data *= local.with_halo(is_free)[local.column]
        diagonal[dirichlet.eliminated] = dirichlet.free_diagonal
    return diagonal, off


def definite_rows(matrix: Matrix, projector: Projector) -> scipy.sparse.csr_matrix:
    """Collective. This rank's rows of `split_free`, with each pure Neumann component anchored at one row.

    Once the constants are projected out, the anchored matrix has the inverse of the singular one.
    """
    local, (diagonal, off) = matrix.local_rows(), split_free(matrix, projector)
    diagonal[projector.found.anchors] *= 2
    own = np.arange(local.count)
    # Zeros stay, so that a pattern of blocks does.
    positions = (
        np.r_[np.repeat(own, np.diff(local.start)), own],
        np.r_[local.global_columns(), own + local.first],
    )
    shape = local.count, matrix.A.getSize()[1]
    return scipy.sparse.csr_matrix((np.r_[off.data, diagonal], positions), shape=shape)


def create_pmat(matrix: Matrix, projector: Projector) -> Mat:
    """Collective. The caller destroys it."""
    rows = definite_rows(matrix, projector)
    return entries.aij_like(matrix.A, rows.indptr, rows.indices, rows.data)
