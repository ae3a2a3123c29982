"""Residuals in extended precision, for when rounding in B − AX itself hides the error."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from .._runtime import Array
from .._small import EPS
from . import entries
from .block import Block
from .halo import Halo
from .space import Space

#: How much smaller rounding errors are in long double; 1 on platforms where it is plain double.
GAIN = float(np.finfo(np.longdouble).eps) / EPS


def available(space: Space) -> bool:
    return GAIN < 1 and entries.is_readable(space.A)


def subtract_product(space: Space, R: Block, X: Block) -> None:
    """Collective. R −= A X, rounded once."""
    start, column, value = entries.local_csr(space.A)
    wanted, column = np.unique(column, return_inverse=True)
    wide = np.promote_types(value.dtype, np.longdouble)
    rows = scipy.sparse.csr_matrix(
        (value.astype(wide), column, start), shape=(space.rows, max(1, len(wanted)))
    )
    halo = Halo(space.A, wanted)
    x: Array = np.zeros((rows.shape[1], 1), space.dtype)
    try:
        for j in range(X.width):
            with halo.exchange(np.ascontiguousarray(X.array[halo.sent_rows, j : j + 1]), x):
                pass
            R.array[:, j] = R.array[:, j] - rows @ x[:, 0].astype(wide)
    finally:
        halo.destroy()
