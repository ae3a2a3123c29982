"""`pc="auto"`: Jacobi, multigrid or a Cholesky factor, from cheap facts that all ranks share.

The times below were fitted on one core of a server. Only their ratios matter, and only roughly.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.memory import memory
from .._base.random import TEST_LEFT, uniform
from .._base.runtime import MPI, PETSc
from ..analysis.analyze import Analysis
from ..analysis.ordering import band_order, node_graph
from ..blocks import entries
from ..blocks.block import Block
from ..blocks.redistribution import inverse
from .multigrid.petsc_hierarchy import has_near_null_space

# Iterations of multigrid on a matrix that suits it, and on another.
_SUITED, _UNSUITED = 15, 300
# Above so many rows multigrid beats a factor on any matrix that suits it, in three dimensions and in two.
_CLEARLY_LARGE = {True: 30_000, False: 100_000}
_TRIAL_STEPS, _TRIAL_GAIN = 8, 1e-2
_LEAST_PATIENCE = 100


class Choice(NamedTuple):
    name: str
    #: Iterations after which the next choice would have been cheaper.
    patience: int | None = None


class Chooser:
    """Methods are collective."""

    def __init__(self, analysis: Analysis, columns: int) -> None:
        matrix, self._dominance = analysis.matrix, analysis.dominance
        self._matrix, self._comm, self._m = matrix, matrix.comm, columns
        self._n: int = matrix.A.getSize()[0]
        self._entries = entries.nonzeros(matrix.A) or (float(self._n) ** 2 if matrix.is_readable else 0.0)
        self._failed: set[str] = set()
        self._slow: set[str] = set()

    def first(self) -> Choice:
        matrix = self._matrix
        if not matrix.is_readable:
            return Choice("none" if matrix.diagonal is None else "jacobi")
        if self._jacobi_suffices():
            return Choice("jacobi", _LEAST_PATIENCE)
        return self._strong()

    def after(self, choice: Choice, has_failed: bool) -> Choice | None:
        """What to try when that one has failed, or has used up its patience."""
        (self._failed if has_failed else self._slow).add(choice.name)
        following = self._strong() if self._matrix.is_readable else Choice("none")
        return None if following.name in self._failed else following

    def _strong(self) -> Choice:
        tried = self._failed | self._slow
        is_clear = self._suits_multigrid and self._n > _CLEARLY_LARGE[self._matrix.is_solid]
        if is_clear and "amg" not in tried:
            return Choice("amg", _LEAST_PATIENCE)
        factor = np.inf if "cholesky" in tried else self._factor_seconds
        step = self._m * (15e-9 * self._n + 0.3e-9 * self._entries) + 1e-3
        step *= 1 if self._matrix.kernels.compiled else 10
        cycles = 0.2e-6 * self._entries + step * (_SUITED if self._suits_multigrid else _UNSUITED)
        if factor < (np.inf if "amg" in tried else cycles):
            return Choice("cholesky")
        if "amg" in self._failed:
            return Choice("jacobi")
        return Choice("amg", None if factor == np.inf else max(_LEAST_PATIENCE, int(factor / step)))

    def _jacobi_suffices(self) -> bool:
        """A few steps of CG on a random vector show it, unless the constant vector shows the opposite."""
        if self._dominance < 0.05:
            return False
        matrix = self._matrix
        assert matrix.diagonal is not None
        weight = 1 / np.where(matrix.diagonal > 0, matrix.diagonal, np.inf)[:, None]
        image = Block(np.zeros(weight.shape, PETSc.ScalarType))

        def total(values: np.ndarray) -> float:
            return float(self._comm.allreduce(values.real.sum()))

        r = np.sqrt(np.abs(matrix.diagonal))[:, None] * (
            uniform(matrix.numbers, TEST_LEFT)[:, None] - 0.5 + 0 * image.array
        )
        p = weight * r
        first = rho = total(r.conj() * p)
        for _ in range(_TRIAL_STEPS):
            if not rho > 1e-20 * first:
                break
            matrix.general_product.apply(Block(p), image)
            r = r - rho / (total(p.conj() * image.array) or np.nan) * image.array
            rho, before = total(weight * np.abs(r) ** 2), rho
            p = weight * r + rho / before * p
        return rho <= _TRIAL_GAIN**2 * first

    @cached_property
    def _suits_multigrid(self) -> bool:
        return has_near_null_space(self._matrix.A) or self._matrix.is_like_laplacian

    @cached_property
    def _factor_seconds(self) -> float:
        """From the band that reverse Cuthill-McKee gives. Infinite if the factor would not fit in memory."""
        matrix, comm = self._matrix, self._comm
        if matrix.null_space:
            return np.inf
        rows = matrix.local_rows()
        widths = np.zeros(0)
        if rows.count:
            column = rows.global_columns() - rows.first
            row = np.repeat(np.arange(rows.count), np.diff(rows.start))
            column = np.where((column >= 0) & (column < rows.count), column, row)
            position = inverse(band_order(node_graph(rows.start, column, 1)))
            filled = np.flatnonzero(np.diff(rows.start))
            widths = position[filled] - np.minimum.reduceat(position[column], rows.start[filled])
            widths = np.maximum(widths, len(rows.wanted) / 4) + 1.0
        band, squares = comm.allreduce(np.array([widths.sum(), (widths**2).sum()]))
        # Nested dissection needs about a third of the band in three dimensions, and far less in two.
        fill, flops = band / 3 + self._entries, squares / 3
        if not self._matrix.is_solid:
            fill, flops = min(fill, 10 * self._entries), min(flops, 40 * (band / self._n) ** 3 + 100 * fill)
        neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
        room = comm.allreduce(memory() / neighbours.size)
        neighbours.Free()
        if 12 * fill > room / 2:
            return np.inf
        return float(0.25e-6 * self._entries + flops / 30e9 + 3 * self._m * (0.4e-9 * fill + 20e-9 * self._n))
