"""PETSc's vector operations, applied to the columns of a block without copying them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._base.runtime import Array, Mat, PETSc, Vec


@contextmanager
def _placed(vec: Vec, column: Array) -> Iterator[Vec]:
    if not len(column):
        vec.stateIncrease()  # as on the other ranks, or cached norms would differ in validity
        yield vec
        vec.stateIncrease()
        return
    vec.placeArray(column)
    try:
        yield vec
    finally:
        vec.resetArray()


class Columns:
    def __init__(self, A: Mat) -> None:
        self._x = A.createVecLeft()
        if self._x.getType() == "nest":
            self._x.destroy()
            self._x = PETSc.Vec().createMPI(A.getSizes()[0], comm=A.getComm())
        self._y = self._x.duplicate()

    def apply(self, operation: Callable[[Vec, Vec], None], X: Array, Y: Array) -> None:
        for j in range(X.shape[1]):
            with _placed(self._x, X[:, j]) as x, _placed(self._y, Y[:, j]) as y:
                operation(x, y)

    def modify(self, operation: Callable[[Vec], None], X: Array) -> None:
        for j in range(X.shape[1]):
            with _placed(self._x, X[:, j]) as x:
                operation(x)

    def destroy(self) -> None:
        self._x.destroy()
        self._y.destroy()
