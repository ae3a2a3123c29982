"""KSPMatSolve, which PETSc may hand over in batches, and whose outcome must be that of all columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import capi
from .._base.collective import everywhere
from .._base.dense import local_rows, read_rows
from .._base.runtime import Array, Mat, Vec, mpi_comm
from ..result import Result
from . import native
from .reasons import code


class BlockOutcome:
    """The worst reason, the most iterations, and the bounds of every column. Methods are collective."""

    def __init__(self) -> None:
        self._parts: list[tuple[int, int, float, Array]] = []
        self._was_full = False

    def begin(self, ksp: Any, X: Mat) -> None:
        """Before each batch."""
        if not everywhere(mpi_comm(ksp.getComm()), self._was_full and native.is_later_batch(ksp)):
            self._parts = []
        self._was_full = X.getSize()[1] == capi.batch_size(ksp)

    def add(self, ksp: Any, result: Result | None, columns: int) -> None:
        unknown = np.tile([0, np.finfo(float).max, 1], (columns, 1))
        bounds = unknown if result is None else native.bounds_of(result)
        self._parts.append(
            (ksp.getConvergedReason(), ksp.getIterationNumber(), ksp.getResidualNorm(), bounds)
        )

    def publish(self, ksp: Any) -> None:
        reasons, iterations, norms, bounds = zip(*self._parts, strict=True)
        ksp.setConvergedReason(min(reasons) if min(reasons) < 0 else max(reasons, key=_claims_less))
        ksp.setIterationNumber(max(iterations))
        ksp.setResidualNorm(max(norms))
        native.publish_bounds(ksp, np.concatenate(bounds))


def _claims_less(reason: int) -> tuple[bool, int]:
    return reason not in (code("CONVERGED_RTOL"), code("CONVERGED_ATOL")), -reason


def column_by_column(B: Mat, X: Mat, b: Vec, x: Vec, solve: Callable[[], None]) -> None:
    """Collective. `solve` works on b and x."""
    for rhs, solution in zip(read_rows(B).T, local_rows(X).T, strict=True):
        b.setArray(rhs)
        x.setArray(solution)
        solve()
        solution[:] = x.array_r
    X.stateIncrease()
