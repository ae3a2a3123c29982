"""The coarsest level, which one rank inverts."""

from __future__ import annotations

import numpy as np

from ..._base.runtime import Array
from ..._base.small import EPS, adjoint, hermitian_part, invert_definite

#: A level of at most so many rows is solved directly.
COARSEST = 300
#: A Rayleigh quotient vᴴAv/vᴴDv under this, for the diagonal D of the finest A, is rounding.
NULL = 8 * EPS
# Above this no eigenvalue matters, and a Cholesky factor takes a tenth of their time.
_CLEARLY_DEFINITE = 1e-8


def invert(A: Array, scale: Array, mass: Array) -> tuple[Array, float]:
    """The inverse of sAs, and about the least Rayleigh quotient over the mass that it inverts.

    Null vectors are only smoothed, which keeps the inverse definite and bounded.
    """
    if not len(A):
        return A, 1.0
    weight = np.where(scale > 0, mass, np.inf) ** -0.5
    weighted = hermitian_part(weight[:, None] * A * weight) + np.diag(scale == 0)
    inverse = invert_definite(weighted)
    least = 0.0 if inverse is None else 1 / float(np.linalg.norm(inverse))
    if inverse is None or not least > _CLEARLY_DEFINITE:
        values, vectors = np.linalg.eigh(np.nan_to_num(weighted, posinf=0, neginf=0))
        values = np.where(values > NULL, values, 1)
        inverse, least = vectors / values @ adjoint(vectors), float(values.min())
    unit = np.divide(weight, scale, out=0 * scale, where=scale > 0)
    return np.ascontiguousarray(hermitian_part(unit[:, None] * inverse * unit)), least
