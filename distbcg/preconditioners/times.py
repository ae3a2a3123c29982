"""The seconds that Jacobi, multigrid and a Cholesky factor should take, from counts that all ranks share.

The constants were fitted on one core of a server, by `benchmarks/families.py`. Only their ratios matter.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base.memory import memory
from .._base.runtime import MPI, is_complex_build
from ..analysis.analyze import Analysis
from ..analysis.dissection import FactorSize, factor_size
from ..blocks import entries

_GROUP = 32  # columns that share the passes over a matrix
# The packages' orderings leave about these shares of what `factor_size` finds.
_ENTRIES, _FLOPS = 0.5, 0.35
# From so many flops an entry on, CHOLMOD also orders by METIS.
_DISSECTS = 350


class Times:
    """Methods are collective."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, matrix = analysis, analysis.matrix
        self._n, self._ranks = float(matrix.A.getSize()[0]), matrix.comm.size
        self._nonzeros = entries.nonzeros(matrix.A) or self._n**2
        self.row_entries = self._nonzeros / self._n
        #: Of our own kernels.
        self._speed = self._ranks**0.8 * (1 if matrix.kernels.compiled else 0.1)
        if is_complex_build():  # a factor takes some three times as long there, and only ratios matter
            self._speed *= 3

    @cached_property
    def _reads(self) -> float:
        """The nonzeros, which count twice where neighbouring rows share no columns."""
        return self._nonzeros * (1 if self._analysis.is_mesh else 2)

    def set_up(self, name: str) -> float:
        """Infinite for a factor that cannot be had."""
        if name != "cholesky":
            return (name == "amg") * (3e-3 + (0.3e-6 * self._n + 0.07e-6 * self._reads) / self._speed)
        if (size := self._factor) is None:
            return np.inf
        ordering = self.fills_like_a_solid * (10e-6 * self._n + 0.3e-6 * self._nonzeros)
        return self.least_for_a_factor(0) + ordering + size.flops / 30e9 / self._ranks**0.7

    @property
    def fills_like_a_solid(self) -> bool:
        return (size := self._factor) is None or size.flops > _DISSECTS * size.entries

    def least_for_a_factor(self, columns: float) -> float:
        """Not collective. With so many columns solved. Under this its size need not be looked at."""
        return (1.2e-6 + 0.2e-6 * columns / self._ranks**0.5) * self._n + 0.3e-6 * self._nonzeros

    def solve(self, name: str, columns: float, iterations: float) -> float:
        """Of so many columns together."""
        n, groups = self._n, -(-columns // _GROUP)
        if name == "cholesky":
            fill = self._factor.entries if self._factor else 0.0
            return (
                groups * (0.7e-6 * n + 6e-9 * fill) + columns * (0.2e-6 * n + 1.2e-9 * fill)
            ) / self._ranks**0.5
        if name == "amg":
            step = groups * (14e-9 * n + 1.5e-9 * self._reads) + columns * (12e-9 * n + 0.45e-9 * self._reads)
        else:
            step = groups * (4e-9 * n + 1e-9 * self._reads) + columns * (11e-9 * n + 0.25e-9 * self._reads)
        return iterations * (step / self._speed + groups * (4e-4 if name == "amg" else 1e-4))

    @cached_property
    def _factor(self) -> FactorSize | None:
        """None with a null space that is given, or if it would fill half the memory."""
        matrix = self._analysis.matrix
        if matrix.null_space:
            return None
        size, neighbours = (
            factor_size(matrix.local_rows(), matrix.is_solid),
            matrix.comm.Split_type(MPI.COMM_TYPE_SHARED),
        )
        room = matrix.comm.allreduce(memory() / neighbours.size)
        neighbours.Free()
        size = FactorSize(_ENTRIES * size.entries + self._nonzeros / 2, _FLOPS * size.flops)
        return size if 16 * size.entries <= room / 2 else None
