"""PETSc's vector operations, applied to the columns of a block through Vecs of the right kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from .._base.runtime import Array, Mat, PETSc, Vec

Operation = Callable[[Vec, Vec], None]


def _is_bare(vec: Vec) -> bool:
    """Whether its memory is this rank's entries and nothing else, so that a column can take its place."""
    if vec.getType() != "mpi":
        return bool(vec.getType() == "seq")
    with vec.localForm() as with_ghosts:
        return not with_ghosts


def _is_special(vec: Vec) -> bool:
    # Not getDM, which in petsc4py 3.18 releases a reference that it has not taken.
    if (dm := vec.query("__PETSc_dm")) is None:
        return not _is_bare(vec)
    dm.destroy()
    return True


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
    """Two Vecs that stand for columns, without a copy unless they have ghosts or parts. Collective."""

    def __init__(self, A: Mat, plain: bool = False) -> None:
        """Unless `plain`, they are of A's own kind until `imitate` is shown a better one."""
        self._A, self._plain = A, plain
        self._vecs: list[Vec] = []
        self._in_place, self._is_special = True, False

    def imitate(self, examples: Sequence[Vec]) -> None:
        """Duplicate the first that has ghosts, parts or a DM, A's own coming last; or else the first.

        KSPCG duplicates x, or what the DM or A creates if it is set up early, and keeps those for good.
        """
        if self._is_special or (self._vecs and not any(map(_is_special, examples))):
            return
        with ExitStack() as stack:
            special = next(filter(_is_special, examples), None)
            if special is None:
                stack.callback((own := self._A.createVecRight()).destroy)
                special = own if _is_special(own) else None
            model = special if special is not None else examples[0] if examples else own
            self.destroy()
            self._vecs = [model.duplicate(), model.duplicate()]
            self._in_place, self._is_special = _is_bare(model), special is not None

    def _pair(self) -> list[Vec]:
        if not self._vecs and self._plain:
            A = self._A
            # The memory is never touched, and so costs nothing.
            unused, size = np.empty(A.getLocalSize()[0], PETSc.ScalarType), max(1, A.getBlockSize())
            self._vecs = [
                PETSc.Vec().createWithArray(unused, A.getSizes()[0], size, A.getComm()) for _ in "xy"
            ]
        elif not self._vecs:
            self.imitate(())
        return self._vecs

    def apply(self, operation: Operation, X: Array, Y: Array) -> None:
        x, y = self._pair()
        for j in range(X.shape[1]):
            if self._in_place:
                with _placed(x, X[:, j]), _placed(y, Y[:, j]):
                    operation(x, y)
            else:
                x.setArray(X[:, j])
                operation(x, y)
                Y[:, j] = y.array_r

    def modify(self, operation: Callable[[Vec], None], X: Array) -> None:
        x, _ = self._pair()
        for j in range(X.shape[1]):
            if self._in_place:
                with _placed(x, X[:, j]):
                    operation(x)
            else:
                x.setArray(X[:, j])
                operation(x)
                X[:, j] = x.array_r

    def destroy(self) -> None:
        while self._vecs:
            self._vecs.pop().destroy()
        self._in_place, self._is_special = True, False
