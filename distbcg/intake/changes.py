"""Whether A or the preconditioner has changed since the last solve."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.collective import together
from .._base.random import TEST_LEFT, uniform
from .._base.runtime import MPI, PC, Array, Mat, PETSc, Vec, mpi_comm
from ..blocks.columns import Columns
from ..blocks.space import Space
from ..reason import NonFiniteError


class Fingerprint:
    """PETSc's state counter misses writes through arrays and changes inside a shell; a product does not."""

    def __init__(self, A: Mat) -> None:
        """Collective. Refuses a matrix with NaN or Inf."""
        self._A, self._comm = A, mpi_comm(A.getComm())
        self._x = uniform(A.getOwnershipRange(), TEST_LEFT).astype(PETSc.ScalarType)[:, None]
        null_space = A.getNullSpace()
        self._marks: list[Any] = [A.stateGet(), null_space.handle]
        null_space.destroy()
        product = self._sample(A.mult)
        self._values = [self._marks[-1], self._marks[1] != 0]
        with together(self._comm):
            if not np.isfinite(product).all():
                raise NonFiniteError("A holds NaN or Inf: check its assembly")

    def _sample(self, operation: Callable[[Vec, Vec], None]) -> Array:
        columns, y = Columns(self._A), np.empty_like(self._x)
        try:
            columns.apply(operation, self._x, y)
        finally:
            columns.destroy()
        self._marks.append(zlib.crc32(y.data))
        return y

    def add(self, pc: PC) -> None:
        """Collective. Only a Jacobi PC's values are copied by the solver; others are used as they are."""
        self._marks.append(pc.getType())
        if pc.getType() == "jacobi":
            self._sample(pc.apply)

    def signature(self, space: Space) -> int:
        """Collective. One number for the values of A and M, whichever objects hold them."""
        x, y = space.loose_block(1), space.loose_block(1)
        x.array[:, 0] = uniform(space.matrix.numbers, TEST_LEFT)
        space.pc.apply(x, y)
        mine = zlib.crc32(y.array.tobytes(), zlib.crc32(repr((self._comm.rank, self._values)).encode()))
        return int(self._comm.allreduce(mine))

    def matches(self, other: Fingerprint | None) -> bool:
        """Collective."""
        return bool(self._comm.allreduce(other is not None and self._marks == other._marks, MPI.LAND))
