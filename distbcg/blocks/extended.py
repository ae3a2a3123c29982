"""Residuals in extended precision, for when rounding in B − AX itself hides the error."""

from __future__ import annotations

import numpy as np

from .._base.small import EPS
from . import entries
from .block import Block
from .space import Space

#: How much smaller rounding errors are in long double; 1 on platforms where it is plain double.
GAIN = float(np.finfo(np.longdouble).eps) / EPS


def available(space: Space) -> bool:
    return GAIN < 1 and entries.is_readable(space.A)


def subtract_product(space: Space, R: Block, X: Block) -> None:
    """Collective. R −= A X, rounded once."""
    rows = space.local_rows()
    wide = np.promote_types(rows.value.dtype, np.longdouble)
    matrix = rows.matrix(rows.value.astype(wide))
    for r, x in zip(R.array.T, X.array.T, strict=True):
        r[:] = r - matrix @ rows.with_halo(x).astype(wide)
