"""Recognising a pure Neumann problem, with one connected component or several."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from .._base.runtime import MPI, Array, PETSc
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.matrix import Matrix
from ..blocks.null_space import ConstantNullSpace

# A row sum under this share of its terms is rounding.
_ROUNDING = 32 * EPS


def row_sums(matrix: Matrix, is_eliminated: Array) -> tuple[Array, float]:
    """Collective. Over the columns that are not eliminated; and the mean of their ratio to the diagonal."""
    ones = Block((~is_eliminated).astype(PETSc.ScalarType)[:, None])
    product = Block(np.zeros_like(ones.array))
    matrix.general_product.apply(ones, product)
    sums, diagonal = product.array[:, 0], matrix.diagonal
    assert diagonal is not None
    shares = np.divide(sums.real, diagonal, out=np.ones(len(sums)), where=~is_eliminated & (diagonal > 0))
    return sums, float(matrix.comm.allreduce(shares.sum())) / matrix.A.getSize()[0]


def find_null_space(matrix: Matrix, is_eliminated: Array, sums: Array) -> ConstantNullSpace | None:
    """Collective. The constants of each component, if every row that is coupled to another sums to zero."""
    assert matrix.diagonal is not None
    sums_to_zero = (np.abs(sums) <= 100 * _ROUNDING * matrix.diagonal) & ~is_eliminated
    if not _is_neumann(matrix, sums_to_zero, is_eliminated | (sums == matrix.diagonal)):
        return None
    local = matrix.local_rows()
    diagonal, coupling = local.diagonal(), local.couplings.sums
    is_neumann = (np.abs(sums) <= _ROUNDING * (np.abs(diagonal) + coupling)) & (coupling > 0)
    return _label(matrix, is_neumann) if _is_neumann(matrix, is_neumann, coupling == 0) else None


def _is_neumann(matrix: Matrix, is_neumann: Array, is_lone: Array) -> bool:
    votes = np.array([is_neumann.any(), not (is_neumann | is_lone).all()], float)
    matrix.comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
    return bool(votes[0] and not votes[1])


def _label(matrix: Matrix, is_neumann: Array) -> ConstantNullSpace:
    """Each rank joins its own rows into pieces. Only the links between pieces are shared."""
    local, comm = matrix.local_rows(), matrix.comm
    n, links = local.count, local.split()[1].tocoo()
    row, column = links.row[links.data != 0], links.col[links.data != 0]
    own = np.r_[np.arange(n), local.wanted - local.first][column]
    is_inside = (own >= 0) & (own < n)
    piece = _components(n, row[is_inside], own[is_inside])
    _, first_rows, piece[is_neumann] = np.unique(piece[is_neumann], return_index=True, return_inverse=True)
    counts = comm.allgather(len(first_rows))
    offset = sum(counts[: comm.rank])
    piece = np.where(is_neumann, piece + offset, -1)
    far = local.with_halo(piece.astype(float)).astype(int)[column[~is_inside]]
    pairs = np.unique(np.array([piece[row[~is_inside]], far])[:, far >= 0], axis=1)
    component = _components(sum(counts), *np.concatenate(comm.allgather(pairs), axis=1))
    labels = np.where(is_neumann, component[piece], -1)
    sizes = comm.allreduce(np.bincount(labels[is_neumann], minlength=component.max() + 1))
    leading = np.unique(component, return_index=True)[1] - offset
    anchors = np.flatnonzero(is_neumann)[first_rows[leading[(leading >= 0) & (leading < len(first_rows))]]]
    return ConstantNullSpace(matrix, labels, sizes, anchors)


def _components(count: int, a: Array, b: Array) -> Array:
    from scipy.sparse.csgraph import connected_components  # slow to import, and rarely needed

    if not count:
        return np.zeros(0, int)
    graph = scipy.sparse.csr_matrix((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(int)
