"""This rank's share of YᴴX, summed so that its rounding has a small bound."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._base.runtime import Array
from .._base.small import EPS, adjoint
from ..intake.sources import Dense, Sparse

# Longer sums leave the cache, and shorter ones leave the time to Python.
_LEAVES = 16, 768
# A dense side that uses fewer of the rows is taken as sparse.
_THIN = 0.05


class Summation:
    """Sums of `leaf` terms in any order, which are then added in pairs, and at last over the ranks."""

    def __init__(self, wanted: float, rows: int, ranks: int) -> None:
        """`wanted` is the error to aim for, relative to the sum of the terms' magnitudes."""
        self.leaf = int(np.clip(np.nan_to_num(wanted / EPS), *_LEAVES))
        # A few more, for the rounding of the operands and of the last additions.
        self._others = int(rows).bit_length() + ranks + 3

    def rounding(self, terms: float = np.inf) -> float:
        """A bound on that error. Each operation is given two roundings, which covers complex products."""
        return EPS * (min(terms, self.leaf) + self._others)

    def add_up(self, part: Callable[[slice], Array], first: int, stop: int) -> Array:
        if stop - first <= self.leaf:
            return part(slice(first, stop))
        middle = (first + stop) // 2
        return self.add_up(part, first, middle) + self.add_up(part, middle, stop)

    def inner(self, Y: Array, blocks: list[Array]) -> Array:
        """Yᴴ times the blocks, side by side."""
        return self.add_up(lambda rows: np.hstack([adjoint(Y[rows]) @ X[rows] for X in blocks]), 0, len(Y))


class Reader:
    """A side as the Y, for one X after another."""

    def __init__(self, side: Dense | Sparse) -> None:
        self._support: Array | slice = slice(None)
        self._rows: Any = side.rows
        self._terms = side.rows.shape[0]
        if isinstance(side, Sparse) or len(side.support) <= _THIN * self._terms:
            self._support = side.support
            rows = side.rows.tocsr() if isinstance(side, Sparse) else side.rows
            self._rows = scipy.sparse.csr_matrix(rows[side.support].astype(np.result_type(rows.dtype, float)))
            self._terms = int(self._rows.getnnz(axis=0).max())

    def read(self, X: Array, summation: Summation) -> tuple[Array, Array]:
        """YᴴX, and a bound on the rounding of each entry."""
        X = X[self._support]

        def part(rows: slice) -> Array:
            Y = self._rows[rows].astype(X.dtype, copy=False)
            return np.array([adjoint(Y) @ X[rows], abs(Y).T @ np.abs(X[rows])])

        is_short = self._terms <= summation.leaf
        value, magnitude = part(slice(None)) if is_short else summation.add_up(part, 0, len(X))
        return value, summation.rounding(self._terms) * magnitude.real
