"""What A makes of the constant vector."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array, PETSc
from ..blocks.block import Block
from ..blocks.matrix import Matrix

# Over the diagonal. Beside a Dirichlet boundary, a row with positive links can have such a sum unscaled.
_NEGATIVE = -0.01
# The shares of all rows that show a scaling: of any such rows, and of those without positive links.
_MANY, _SOME = 0.05, 1e-3


def row_sums(matrix: Matrix, is_eliminated: Array) -> Array:
    """Collective. Without eliminated columns, and divided by the diagonal; 1 in eliminated rows."""
    ones = Block((~is_eliminated).astype(PETSc.ScalarType)[:, None])
    product = Block(np.zeros_like(ones.array))
    matrix.general_product.apply(ones, product)
    sums, diagonal = product.array[:, 0], matrix.diagonal
    assert diagonal is not None
    return np.divide(sums.real, diagonal, out=np.ones(len(sums)), where=~is_eliminated & (diagonal > 0))


def is_scaled(matrix: Matrix, sums: Array) -> bool:
    """Collective. Whether the constant is no smooth vector, as after a scaling to a unit diagonal."""
    rows, local = np.flatnonzero(sums < _NEGATIVE), matrix.local_rows()
    assert matrix.diagonal is not None
    has_one_sign = local.couplings.sums[rows] <= 1.001 * (1 - sums[rows]) * matrix.diagonal[rows]
    negative, telling = (
        matrix.comm.allreduce(np.array([len(rows), has_one_sign.sum()])) / matrix.A.getSize()[0]
    )
    return bool(negative > _MANY or telling > max(_SOME, negative / 2))
