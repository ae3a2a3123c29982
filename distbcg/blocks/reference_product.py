"""One product by the user's own operator, against which every copy of its entries is held."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.collective import everywhere
from .._base.runtime import Array
from .._base.small import EPS
from .rows import LocalRows

# Two orders of summation rarely differ by more, relative to a row's largest terms.
_USUAL_ROUNDING = 16 * EPS


class EntriesMismatch(Exception):
    """The entries of A are not what its product uses. Raised on all ranks alike; never leaves the package."""


class ReferenceProduct(NamedTuple):
    """This rank's rows of y = Ax.

    x is random, over the root of A's diagonal, so that no scaling of rows or columns hides an entry. The
    terms of a row of a definite A are then at most `root`, that root, or 0 if the diagonal is unknown.
    """

    x: Array
    y: Array
    root: Array

    def suspects(self, image: Array, noise: float = 0.0) -> Array:
        """The rows in which another product with x is further from y than rounding usually takes it."""
        rows = np.flatnonzero(image != self.y)
        allowed = _USUAL_ROUNDING * (np.abs(self.y[rows]) + self.root[rows]) + noise
        return rows[~(np.abs(image[rows] - self.y[rows]) <= allowed)]

    def confirms(self, copy: LocalRows) -> bool:
        """Collective. No rounding of the two sums can make it false."""
        x = copy.with_halo(self.x)
        image = copy.matrix(copy.value) @ x
        rows = self.suspects(image)
        lengths, where = copy.start[rows + 1] - copy.start[rows], copy.entries_of(rows)
        terms = np.abs(copy.value[where] * x[copy.column[where]])
        sizes = np.bincount(np.repeat(np.arange(len(rows)), lengths), terms, len(rows))
        allowed = 2 * (lengths + 2) * (EPS * sizes + np.finfo(float).tiny)
        return everywhere(copy.comm, (np.abs(image[rows] - self.y[rows]) <= allowed).all())
