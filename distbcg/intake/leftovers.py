"""The PETSc object for X in the result of a caller who works with arrays.

Such a caller hardly thinks of destroying it, and petsc4py only puts a dropped object on a list that nothing
empties. Emptying that list would also free the host's objects, to whose memory it may still have views.
"""

from __future__ import annotations

import sys
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._base.dense import create_dense
from .._base.runtime import Array, Mat, PETSc, mpi_comm

#: By communicator, and by a number on which its ranks agree.
_kept: dict[int, dict[int, Any]] = {}


@cache
def _viewed_mat() -> Any:
    """A class of Mat that its arrays refer to, as those of a Vec do, so that no view outlives it."""

    def get_dense_array(self: Mat, *args: Any, **options: Any) -> Array:
        view = PETSc.Mat.getDenseArray(self, *args, **options)
        return np.asarray(SimpleNamespace(__array_interface__=view.__array_interface__, owner=self))

    return type("Mat", (PETSc.Mat,), {"getDenseArray": get_dense_array})


class _Vote(NamedTuple):
    has_arrays: bool
    #: Above the number of any X that is kept.
    number: int
    dropped: frozenset[int]

    def join(self, other: _Vote) -> _Vote:
        number = max(self.number, other.number)
        return _Vote(self.has_arrays or other.has_arrays, number, self.dropped & other.dropped)


def new_solution(A: Mat, B: Any, columns: int, has_arrays: bool) -> Any:
    """Collective. A Vec like B, or a zero dense Mat. First destroys those that every rank has dropped.

    It is destroyed in its turn if the caller `has_arrays` on any rank.
    """
    comm = mpi_comm(A.getComm())
    kept = {number: X for number, X in _kept.pop(comm.py2f(), {}).items() if X}
    vote = comm.allreduce(_Vote(has_arrays, max(kept, default=0) + 1, _dropped(kept)), _Vote.join)
    for number in sorted(vote.dropped):
        kept.pop(number).destroy()
    _kept[comm.py2f()] = kept
    if isinstance(B, PETSc.Vec):
        X = B.duplicate()
    else:
        X = create_dense(A, columns, _viewed_mat()() if vote.has_arrays else None)
    if vote.has_arrays:
        kept[vote.number] = X
    return X


def _dropped(kept: dict[int, Any]) -> frozenset[int]:
    kept[0] = object()  # shows how many references the keeping and the counting cause
    counts = dict(zip(kept, map(sys.getrefcount, kept.values()), strict=True))
    del kept[0]
    return frozenset(number for number in kept if counts[number] <= counts[0])
