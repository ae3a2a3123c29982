"""Where the columns of B come from. Unless they are dense already, they are expanded a batch at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._base.runtime import Array, PETSc


class Source(ABC):
    """This rank's rows of `width` columns, in the user's order. No method communicates."""

    def __init__(self, width: int) -> None:
        self.width = width
        #: No batch mixes the columns of two of these.
        self.stages = [range(width)]

    @abstractmethod
    def expand(self, columns: range, out: Array) -> None:
        """Write these columns to `out`, which may have any layout."""

    def view(self, columns: range) -> Array | None:
        """The columns themselves, if they are at hand. They must not be changed."""
        return None

    def squares(self, columns: range) -> tuple[Array, Array]:
        """Their squared norms, or Inf if those are costly; and whether each may hold anything but zeros."""
        return np.full(len(columns), np.inf), np.ones(len(columns), bool)


class Dense(Source):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows.shape[1])
        self.rows = rows

    @cached_property
    def support(self) -> Array:
        """The rows that are not zero."""
        return np.flatnonzero(self.rows.any(axis=1))

    def expand(self, columns: range, out: Array) -> None:
        out[...] = self.view(columns)

    def view(self, columns: range) -> Array:
        return self.rows[:, columns.start : columns.stop]

    def squares(self, columns: range) -> tuple[Array, Array]:
        B = self.view(columns)
        parts = (B.real, B.imag) if B.dtype.kind == "c" else (B,)
        squares = np.asarray(sum(np.einsum("ij,ij->j", p, p, dtype=float, casting="unsafe") for p in parts))
        return squares, squares > 0 if squares.all() else np.asarray(B.any(axis=0))


class Sparse(Source):
    def __init__(self, rows: scipy.sparse.csc_matrix) -> None:
        """No position may be stored twice."""
        super().__init__(rows.shape[1])
        self.rows = rows

    @cached_property
    def support(self) -> Array:
        return np.unique(self.rows.indices[self.rows.data != 0])

    def _entries(self, columns: range) -> tuple[Array, Array, Array]:
        """Rows, columns from the first of these on, and values."""
        edges = self.rows.indptr[columns.start : columns.stop + 1]
        span = slice(edges[0], edges[-1])
        return self.rows.indices[span], np.arange(len(columns)).repeat(np.diff(edges)), self.rows.data[span]

    def expand(self, columns: range, out: Array) -> None:
        row, column, value = self._entries(columns)
        out[...] = 0
        out[row, column] = value

    def squares(self, columns: range) -> tuple[Array, Array]:
        _, column, value = self._entries(columns)
        squares, counts = (np.bincount(column, v, len(columns)) for v in (np.abs(value) ** 2, value != 0))
        return squares.astype(float), counts > 0


def as_source(rows: Any) -> Dense | Sparse:
    return Sparse(rows) if scipy.sparse.issparse(rows) else Dense(rows)


def are_equal(first: Dense | Sparse, second: Dense | Sparse) -> bool:
    if first.width != second.width:
        return False
    a, b = (np.empty((first.rows.shape[0], 1), PETSc.ScalarType) for _ in "ab")
    for j in range(first.width):
        first.expand(range(j, j + 1), a)
        second.expand(range(j, j + 1), b)
        if (a != b).any():
            return False
    return True
