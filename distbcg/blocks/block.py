"""The block vector: adjacent columns of a distributed dense matrix."""

from __future__ import annotations

import numpy as np

from .._base.memory import aligned_empty, aligned_zeros
from .._base.runtime import Array, Mat, PETSc
from .._base.small import scaled_columns
from .kernels.reference import row_slices, times

#: Narrower rows would be mostly padding.
LEAST_ROW_MAJOR = 5


def padded_rows(n: int) -> int:
    """An odd multiple of four cache lines: the kernels work on four lines of each column at a time."""
    return (-(-n // 32) | 1) * 32 if n > 256 else n


class Storage:
    """A PETSc dense matrix of work columns, with the row layout of A.

    Padding starts each column on its own cache set. It is left out where PETSc's block operations
    read the matrix: not all of them honour a leading dimension.
    """

    def __init__(self, A: Mat, width: int, padded: bool) -> None:
        self._rows, self._comm = A.getSizes()[0], A.getComm()
        n = self._rows[0]
        self._lda = padded_rows(n) if padded else n
        self._flat = aligned_empty(self._lda * width, PETSc.ScalarType)
        self.array = self._flat.reshape(width, self._lda).T[:n]
        self._mats: dict[tuple[int, int], Mat] = {}
        self.mat(0, width)

    @property
    def block(self) -> Block:
        return Block(self.array, self)

    def mat(self, start: int, width: int) -> Mat:
        """Collective. Some columns as a Mat over the same memory."""
        if (start, width) not in self._mats:
            memory = self._flat[start * self._lda :][: self._rows[0] * width]
            mat = PETSc.Mat().createDense((self._rows, (PETSc.DECIDE, width)), array=memory, comm=self._comm)
            mat.setDenseLDA(self._lda)
            mat.assemble()
            self._mats[start, width] = mat
        mat = self._mats[start, width]
        mat.stateIncrease()  # PETSc has not seen the kernels' writes
        return mat

    def destroy(self) -> None:
        while self._mats:
            self._mats.popitem()[1].destroy()


class RowMajorStorage:
    """Memory for a block that is stored by rows, each padded to whole cache lines.

    The kernels write the padding, so of its columns they can take only the first ones.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._rows, self.capacity = rows, padded_width(width)
        self._flat = aligned_zeros(rows * self.capacity, np.float64)

    def clear(self) -> None:
        self._flat[:] = 0

    def block(self, width: int) -> Block:
        stride = padded_width(width)
        return Block(self._flat[: self._rows * stride].reshape(self._rows, stride)[:, :width])


def padded_width(width: int) -> int:
    return -(-width // 8) * 8


class Block:
    """This rank's rows of some columns. No method communicates; `BlockOperators` has those that do."""

    def __init__(self, array: Array, storage: Storage | None = None, start: int = 0) -> None:
        self.array, self.storage, self.start = array, storage, start
        self.width: int = array.shape[1]
        #: Not the same on all ranks: a single row has no layout.
        self.row_major = len(array) > 1 and array.strides[0] != array.itemsize

    def columns(self, start: int, stop: int) -> Block:
        return Block(self.array[:, start:stop], self.storage, self.start + start)

    def follows(self, other: Block) -> bool:
        return (
            self.storage is not None
            and self.storage is other.storage
            and self.start == other.start + other.width
        )

    def through(self, last: Block) -> Block:
        """The columns of one storage from this block's first to the last of `last`."""
        return (
            self
            if last is self or self.storage is None
            else self.storage.block.columns(self.start, last.start + last.width)
        )

    def assign(self, other: Block) -> None:
        self.array[...] = other.array

    def clear(self) -> None:
        self.array[...] = 0

    def duplicate(self) -> Block:
        return Block(self.array.copy("F" if not self.row_major else "C"))

    def add(self, other: Block, C: Array) -> None:
        """self += other · C"""
        for rows in row_slices(self.array):
            self.array[rows] += times(other.array[rows], C)

    def transform(self, C: Array, plus: Block | None = None) -> None:
        """self ← self · C + plus"""
        for rows in row_slices(self.array):
            self.array[rows] = times(self.array[rows], C)
            if plus is not None:
                self.array[rows] += plus.array[rows]


class Iterate:
    """A group's columns of X. Methods work on residuals scaled to about 1, and X stays in the user's units.

    A step may have more columns than X: the probe's solution is never formed.
    """

    def __init__(self, block: Block, scale: Array) -> None:
        self.block, self.scale = block, scale

    @classmethod
    def nowhere(cls, like: Block) -> Iterate:
        """For a run whose solution nobody wants."""
        return cls(like.columns(0, 0), np.zeros(0))

    def in_units(self, C: Array) -> Array:
        return scaled_columns(C, self.scale)

    def add(self, directions: Block, C: Array) -> None:
        self.block.add(directions, self.in_units(C))
