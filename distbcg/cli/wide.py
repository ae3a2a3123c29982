"""What stands for B and X when they have too many columns to be held in memory."""

from __future__ import annotations

import numpy as np

from .._base.random import fill_uniform
from .._base.runtime import Array, Mat, PETSc
from ..intake.sources import Dense, Source
from ..intake.store import Store
from ..io.parts import spans
from ..io.streamed import SpooledBlock, StreamedBlock
from ..iteration.plan import BATCH_COLUMNS

# Bytes a rank, which are little beside what Python, MPI and PETSc take.
SMALL = 1 << 24


def is_wide(A: Mat, columns: int) -> bool:
    """Whether a dense block would take more than a batch does, and enough to matter."""
    size = A.getSize()[0] * columns * np.dtype(PETSc.ScalarType).itemsize
    return bool(columns > BATCH_COLUMNS and size > SMALL * A.getComm().size)


class Random(Source):
    """The columns of `random:M`."""

    def __init__(self, A: Mat, columns: int, seed: int) -> None:
        super().__init__(columns)
        self._rows, self._seed = A.getOwnershipRange(), seed

    def expand(self, columns: range, out: Array) -> None:
        fill_uniform(out, self._rows, self._seed, columns.start)

    def squares(self, columns: range) -> tuple[Array, Array]:
        height, found = self._rows[1] - self._rows[0], []
        for span in spans(len(columns), height):
            self.expand(columns[span.start : span.stop], part := np.empty((height, len(span)), order="F"))
            found.append(Dense(part).squares(range(len(span))))
        squares, holders = map(np.concatenate, zip(*found, strict=True))
        return squares, holders


class Streamed(StreamedBlock, Store):
    """X on its way to --out."""


class Spooled(SpooledBlock, Store):
    """X for --state alone."""
