"""The whole matrix from the triangle that a symmetric file stores."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.runtime import Array
from .errors import Refusal


def expand(rows: Array, columns: Array, values: Array, shape: tuple[int, ...], symmetry: str) -> Any:
    """A COO array. `symmetry` is general, symmetric, hermitian or skew-symmetric."""
    if symmetry != "general":
        if shape[0] != shape[1]:
            raise Refusal(f"it is declared {symmetry}, but {shape[0]} x {shape[1]} is not square")
        if (rows > columns).any() and (rows < columns).any():
            _refuse_overlap(rows, columns, values, shape, symmetry)
        off = rows != columns
        image = values[off].conj() if symmetry == "hermitian" else values[off]
        values = np.concatenate([-image if symmetry == "skew-symmetric" else image, values])
        rows, columns = np.concatenate([columns[off], rows]), np.concatenate([rows[off], columns])
    return sp.coo_array((values, (rows, columns)), shape=shape)


def _refuse_overlap(
    rows: Array, columns: Array, values: Array, shape: tuple[int, ...], symmetry: str
) -> None:
    """Mirroring would double an entry that is given on both sides."""
    stored = sp.csr_array(((values != 0) & (rows != columns), (rows, columns)), shape=shape)
    i, j = stored.multiply(stored.T).nonzero()
    if len(i):
        pair = int(i[0]) + 1, int(j[0]) + 1
        raise Refusal(
            f"it is declared {symmetry} but stores both {pair} and {pair[::-1]}; "
            "declare it general, or keep one triangle"
        )
