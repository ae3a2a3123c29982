"""Finding the rows in which a finite-element code has imposed values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.collective import extremes
from .._base.runtime import Array
from ..blocks.matrix import Matrix

# A penalty row's other entries add up to this share of its diagonal at most. They are small against the
# diagonals of both their row and their column too, or the row would merely be in other units.
_COUPLING = 1e-5
_SCALED_COUPLING = 3e-2
# Only a diagonal this far above some free row's can swamp a norm.
_SWAMPING = 1e4


class RowKinds(NamedTuple):
    is_eliminated: Array
    is_penalty: Array


def is_suspect(matrix: Matrix) -> bool:
    """Whether the diagonal leaves room for a Dirichlet row. If not, the entries need not be read."""
    assert matrix.diagonal is not None
    least, most = extremes(matrix.comm, matrix.diagonal)
    return least <= 0 <= most or max(abs(least), abs(most)) >= _SWAMPING * min(abs(least), abs(most))


def classify(matrix: Matrix, one_sided: bool) -> RowKinds:
    """With `one_sided`, rows may have been zeroed without their columns, and every lone row counts."""
    local = matrix.local_rows()
    signed, coupling = local.diagonal(), local.couplings.sums
    diagonal, is_lone = np.abs(signed), coupling == 0
    weight, is_ruled = 1 / np.sqrt(diagonal), is_lone.copy()
    weak = np.flatnonzero((coupling <= _COUPLING * diagonal) & ~is_lone)
    scaled = weight[weak] * (
        abs(local.off_diagonal(weak)) @ local.with_halo(np.where(diagonal > 0, weight, 0))
    )
    is_ruled[weak] = scaled <= _SCALED_COUPLING
    swamps = is_ruled & (diagonal >= _SWAMPING * extremes(matrix.comm, diagonal[~is_ruled])[0])
    # A Dirichlet row may have any diagonal: a negative definite operator gets the same 1 as a positive one.
    least, most = extremes(matrix.comm, signed[~is_lone].real)
    has_other_sign = np.where(signed.real > 0, -np.inf < most < 0, 0 < least < np.inf)
    is_eliminated = is_lone & (one_sided | swamps | (diagonal == 0) | has_other_sign)
    return RowKinds(is_eliminated, swamps & ~is_lone)
