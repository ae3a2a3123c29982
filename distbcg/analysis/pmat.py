"""The preconditioning matrix: a positive definite one near A, from which a preconditioner can be built."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from .._base.runtime import Array, Mat, PETSc
from ..blocks import entries
from ..blocks.matrix import Matrix
from ..blocks.projector import Projector


def needs_pmat(matrix: Matrix, projector: Projector) -> bool:
    differs = matrix.sign < 0 or projector.dirichlet.eliminated_count > 0 or projector.found.dimension > 0
    return matrix.is_readable and (differs or matrix.given_modes is not None)


def split_free(matrix: Matrix, projector: Projector) -> tuple[Array, scipy.sparse.csr_matrix]:
    """Collective. `LocalRows.split`, with eliminated Dirichlet rows cut loose."""
    diagonal, off = matrix.local_rows().split()
    if dirichlet := projector.dirichlet:
        off.data[dirichlet.reading_eliminated] = 0
        diagonal[dirichlet.eliminated] = dirichlet.free_diagonal
    return diagonal, off


def definite_rows(matrix: Matrix, projector: Projector) -> entries.Triple:
    """Collective. This rank's rows of `split_free`, with each pure Neumann component anchored at one row.

    Once the constants are projected out, the anchored matrix has the inverse of the singular one.
    Zeros stay, so that a pattern of blocks does. The arrays must not be changed.
    """
    local, dirichlet, anchors = matrix.local_rows(), projector.dirichlet, projector.found.anchors
    start, column, value = local.as_csr()
    if not (dirichlet.eliminated_count or len(anchors)):
        return start, column, value
    value, places = value.copy(), local.couplings.diagonal_places
    value[dirichlet.reading_eliminated] = 0
    value[places[anchors]] *= 2
    is_stored = places[dirichlet.eliminated] >= 0
    value[places[dirichlet.eliminated[is_stored]]] = dirichlet.free_diagonal
    if is_stored.all():
        return start, column, value
    lacking = dirichlet.eliminated[~is_stored]
    column = np.insert(column.astype(PETSc.IntType), start[lacking], lacking + local.first)
    value = np.insert(value, start[lacking], dirichlet.free_diagonal)
    return start + lacking.searchsorted(np.arange(len(start))), column, value


def definite_matrix(matrix: Matrix, projector: Projector) -> scipy.sparse.csr_matrix:
    """Collective. A copy of the same, with sorted columns and every diagonal entry."""
    local, rows = matrix.local_rows(), definite_rows(matrix, projector)
    shape = local.count, matrix.A.getSize()[1]
    A = scipy.sparse.csr_matrix(rows[::-1], shape=shape, copy=True)
    if (local.couplings.diagonal_places < 0).any():
        A, own = A.tocoo(), np.arange(local.count)
        positions = np.r_[A.row, own], np.r_[A.col, own + local.first]
        A = scipy.sparse.csr_matrix((np.r_[A.data, 0 * own], positions), shape=shape)
    return A


def create_pmat(matrix: Matrix, projector: Projector) -> Mat:
    """Collective. The caller destroys it."""
    rows = definite_matrix(matrix, projector)
    return matrix.aij_like(rows.indptr, rows.indices, rows.data)
