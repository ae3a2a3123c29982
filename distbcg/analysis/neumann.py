"""Recognising a pure Neumann problem, on one body or on several."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._base.runtime import MPI, Array, PETSc
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.dirichlet_rows import ConstantNullSpace
from ..blocks.matrix import Matrix

# A row sum under this share of its terms is rounding.
_ROUNDING = 32 * EPS


def row_sums(matrix: Matrix, is_fixed: Array) -> Array:
    """Collective. Over the columns that are not fixed."""
    ones = Block((~is_fixed).astype(PETSc.ScalarType)[:, None])
    product = Block(np.zeros_like(ones.array))
    matrix.general_product.apply(ones, product)
    return product.array[:, 0]


def find_null_space(matrix: Matrix, is_fixed: Array, sums: Array) -> ConstantNullSpace | None:
    """Collective. The bodies, if every row that is coupled to another sums to zero."""
    assert matrix.diagonal is not None
    detect_null_space = (np.abs(sums) <= 100 * _ROUNDING * matrix.diagonal) & ~is_fixed
    if not _floats(matrix, detect_null_space, is_fixed | (sums == matrix.diagonal)):
        return None
    diagonal, off = matrix.local_rows().split()
    coupling = abs(off.copy()) @ np.ones(off.shape[1])
    floats = (np.abs(sums) <= _ROUNDING * (np.abs(diagonal) + coupling)) & (coupling > 0)
    return _label(matrix, off, floats) if _floats(matrix, floats, coupling == 0) else None


def _floats(matrix: Matrix, floats: Array, is_lone: Array) -> bool:
    votes = np.array([floats.any(), not (floats | is_lone).all()], float)
    matrix.comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
    return bool(votes[0] and not votes[1])


def _label(matrix: Matrix, off: scipy.sparse.csr_matrix, floats: Array) -> ConstantNullSpace:
    """Each rank joins its own rows into pieces. Only the links between pieces are shared."""
    local, comm = matrix.local_rows(), matrix.comm
    n, links = local.count, off.tocoo()
    row, column = links.row[links.data != 0], links.col[links.data != 0]
    own = np.r_[np.arange(n), local.wanted - local.first][column]
    is_inside = (own >= 0) & (own < n)
    piece = _components(n, row[is_inside], own[is_inside])
    _, first_rows, piece[floats] = np.unique(piece[floats], return_index=True, return_inverse=True)
    counts = comm.allgather(len(first_rows))
    offset = sum(counts[: comm.rank])
    piece = np.where(floats, piece + offset, -1)
    far = local.with_halo(piece.astype(float)).astype(int)[column[~is_inside]]
    pairs = np.unique(np.array([piece[row[~is_inside]], far])[:, far >= 0], axis=1)
    body = _components(sum(counts), *np.concatenate(comm.allgather(pairs), axis=1))
    labels = np.where(floats, body[piece], -1)
    sizes = comm.allreduce(np.bincount(labels[floats], minlength=body.max() + 1))
    leading = np.unique(body, return_index=True)[1] - offset
    anchors = np.flatnonzero(floats)[first_rows[leading[(leading >= 0) & (leading < len(first_rows))]]]
    return ConstantNullSpace(labels, sizes, anchors)


def _components(count: int, a: Array, b: Array) -> Array:
    if not count:
        return np.zeros(0, int)
    graph = scipy.sparse.csr_matrix((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(int)
