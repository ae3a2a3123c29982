"""Truth for contrasts at which long double is not enough: exact residuals, and Cholesky in long double."""

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.sparse.csgraph import reverse_cuthill_mckee


def _integers(values):
    """Python integers and one power of two, whose product is exactly `values`."""
    mantissa, exponent = np.frexp(np.asarray(values, float))
    least = int(exponent[mantissa != 0].min(initial=0))
    shifts = np.maximum(exponent - least, 0).astype(object)
    return np.ldexp(mantissa, 53).astype(np.int64).astype(object) << shifts, least - 53


def residual(A, B, X):
    """B − AX for real doubles, formed in integers and rounded to long double."""
    A = sp.csr_matrix(A)
    (a, a_power), (x, x_power), (b, b_power) = _integers(A.data), _integers(X), _integers(B)
    power = min(a_power + x_power, b_power)
    sums = np.cumsum(np.vstack([np.zeros((1, X.shape[1]), object), a[:, None] * x[A.indices]]), axis=0)
    whole = (b << (b_power - power)) - (np.diff(sums[A.indptr], axis=0) << (a_power + x_power - power))
    dropped = np.array([max(value.bit_length() - 63, 0) for value in whole.flat]).reshape(whole.shape)
    leading = (whole >> dropped.astype(object)).astype(np.int64)
    return np.ldexp(leading.astype(np.longdouble), dropped + power)


def bodies_of(floating, n):
    """A mask for each: `floating` is False, True for all rows, or each row's label, with −1 for none."""
    labels = np.full(n, floating - 1) if np.ndim(floating) == 0 else floating
    return [labels == label for label in range(labels.max() + 1)]


def centred(B, floating):
    B = B.copy()
    for body in bodies_of(floating, len(B)):
        B[body] -= B[body].mean(axis=0)
    return B


class Exact:
    """A-norm errors for a definite A, or for one whose null space is the constants on `floating` bodies."""

    def __init__(self, A, floating=False):
        self.A, self._floating = sp.csr_matrix(A), floating
        self._order = reverse_cuthill_mckee(self.A, symmetric_mode=True)
        entries, n = sp.tril(self.A[self._order][:, self._order], format="coo"), A.shape[0]
        np.maximum.at(ends := np.arange(n) + 1, entries.col, entries.row + 1)
        np.minimum.at(starts := np.arange(n), entries.row, entries.col)
        self._starts, self._ends = starts, np.maximum.accumulate(ends)
        # A view in which only the band has memory of its own.
        width = 2 * (self._ends - np.arange(n)).max()
        band = np.zeros(n * (width + 1), np.longdouble)
        L = as_strided(band, (n, n), (width * band.itemsize, band.itemsize))
        L[entries.row, entries.col] = entries.data
        for anchor in (body[self._order].argmax() for body in bodies_of(floating, n)):
            L[anchor, anchor] *= 2
        for j, (start, end) in enumerate(zip(starts, self._ends, strict=True)):
            L[j:end, j] -= L[j:end, start:j] @ L[j, start:j]
            assert L[j, j] > 0, "A is not definite"
            L[j:end, j] /= np.sqrt(L[j, j])
        self._L = L

    def _half(self, B, X):
        R = residual(self.A, B, X)
        Y = centred(R, self._floating)[self._order]
        for j, start in enumerate(self._starts):
            Y[j] = (Y[j] - self._L[j, start:j] @ Y[start:j]) / self._L[j, j]
        return Y

    def difference(self, B, X):
        """A⁻¹B − X."""
        Y = self._half(B, X)
        for j, end in reversed(list(enumerate(self._ends))):
            Y[j] = (Y[j] - self._L[j + 1 : end, j] @ Y[j + 1 : end]) / self._L[j, j]
        return Y[np.argsort(self._order)]

    def error(self, B, X, free=None):
        """‖A⁻¹b − x‖_A of each column, in the `free` unknowns alone if a mask is given."""
        if free is None:
            return np.sqrt((self._half(B, X) ** 2).sum(axis=0)).astype(float)
        E = self.difference(B, X) * free[:, None]
        return np.sqrt((E * (self.A.astype(np.longdouble) @ E)).sum(axis=0)).astype(float)
