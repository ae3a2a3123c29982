"""R −= A X to twice the working precision, in NumPy: the oracle of the C kernel, and the complex path."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..._base.runtime import Array

_SLICE_ENTRIES = 1 << 13


def subtract_product(
    csr: tuple[Array, Array, Array],
    run: Array | None,
    X: Array,
    halo: Array,
    R: Array,
    unit: Array | None = None,
    sums: Array | None = None,
    source: tuple[Array | None, Array | None] = (None, None),
) -> None:
    """Columns of A number the rows of X first, then those of the halo; a row reads only one of the two.

    With `unit`, the result is scaled by it, and `sums` receives ‖r‖², Re xᴴ(b + r) and ‖x‖² in those units.
    With `source`, R first becomes that block times those signs. `run`, from `find_runs`, changes no bit.
    """
    if source[0] is not None and source[1] is not None:
        np.multiply(source[0], source[1], out=R)
    start, column, value = csr
    cuts = np.unique(np.r_[0, start.searchsorted(np.arange(0, start[-1], _SLICE_ENTRIES)), len(R)])
    for j in range(X.shape[1]):
        operand, b = np.r_[X[:, j], halo[:, j]], R[:, j].copy()
        for first, stop in pairwise(cuts):
            span = slice(start[first], start[stop])
            a, x, r = -value[span], operand[column[span]], R[first:stop, j]
            row = np.repeat(np.arange(stop - first), np.diff(start[first : stop + 1]))
            if R.dtype.kind == "c":
                r.real = _sum(r.real, row, (a.real, x.real), (-a.imag, x.imag))
                r.imag = _sum(r.imag, row, (a.real, x.imag), (a.imag, x.real))
            else:
                r[:] = _sum(r, row, (a, x))
        if unit is not None and sums is not None:
            r, x = np.multiply(R[:, j], unit[j], out=R[:, j]), X[:, j] * unit[j]
            sums[:, j] = np.real([np.vdot(r, r), np.vdot(x, b * unit[j] + r), np.vdot(x, x)])


def _halves(values: Array) -> tuple[Array, Array]:
    """Rounded on the bits, as Dekker's own split overflows near the largest numbers."""
    high = ((np.ascontiguousarray(values).view(np.int64) + (1 << 26)) & -(1 << 27)).view(np.float64)
    return high, values - high


def _sum(first: Array, row: Array, *factors: tuple[Array, Array]) -> Array:
    """first + each row's products. Their parts on one grid of a row add up exactly (Rump's extraction)."""
    count = len(first)
    terms, rest = [first], np.zeros(count)
    for a, x in factors:
        (a1, a2), (x1, x2), product = _halves(a), _halves(x), a * x
        terms.append(product)
        rest += np.bincount(row, ((a1 * x1 - product) + a1 * x2 + a2 * x1) + a2 * x2, count)
    term, row = np.concatenate(terms), np.r_[np.arange(count), np.tile(row, len(factors))]
    grid = np.ldexp(4.0, np.frexp(np.bincount(row, np.abs(term), count))[1])[row]
    coarse = (grid + term) - grid
    return np.bincount(row, coarse, count) + (np.bincount(row, term - coarse, count) + rest)
