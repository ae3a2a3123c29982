"""Some steps of CG under Jacobi on a random vector, for what they show of A."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._base.random import TEST_LEFT, uniform
from .._base.runtime import PETSc
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.matrix import Matrix
from ..blocks.projector import Projector

# A search for a direction of negative curvature takes at most so many steps.
_SEARCH = 1000
# Under this share of the diagonal's, a curvature may be the rounding of A's entries.
_ROUNDING = 1e3 * EPS


def steps(matrix: Matrix, projector: Projector) -> Iterator[tuple[float, float]]:
    """Collective. Each direction's Rayleigh quotient over the diagonal, and the share of the residual left.

    It ends after a quotient that is not positive, or with the residual. Needs the diagonal.
    """
    assert matrix.diagonal is not None
    root = np.sqrt(np.abs(matrix.diagonal))
    inverse_root = 1 / np.where(root > 0, root, np.inf)
    r, z, p, image = (Block(np.zeros((len(root), 1), PETSc.ScalarType)) for _ in range(4))
    r.array[:, 0] = root * (uniform(matrix.numbers, TEST_LEFT) - 0.5)
    weight, dots = inverse_root[:, None] ** 2, matrix.kernels.dots
    projector.apply(r)
    first = rho = before = matrix.comm.allreduce(dots(r.array, None, inverse_root)[0])
    while rho > EPS**2 * first:
        np.multiply(weight, r.array, out=z.array)
        projector.apply(z)
        p.array *= rho / before
        p.array += z.array
        matrix.general_product.apply(p, image)
        projector.apply(image)
        curvature, size = matrix.comm.allreduce(np.r_[dots(p.array, image.array), dots(p.array, None, root)])
        if not curvature > 0:
            yield curvature / size, 1.0
            return
        image.array *= rho / curvature
        r.array -= image.array
        rho, before = matrix.comm.allreduce(dots(r.array, None, inverse_root)[0]), rho
        yield curvature / size, np.sqrt(rho / first)


def shows_indefinite(matrix: Matrix, projector: Projector) -> bool:
    """Collective. False proves nothing."""
    if matrix.diagonal is None:
        return False
    return any(quotient < -_ROUNDING for quotient, _ in islice(steps(matrix, projector), _SEARCH))
