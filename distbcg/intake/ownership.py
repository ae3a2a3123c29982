"""X in the result of a caller who works with arrays: the PETSc object, and the array that outlives it.

Such a caller hardly thinks of destroying X, and petsc4py only puts a dropped object on a list that nothing
empties. Emptying that list would also free the host's objects, to whose memory it may still have views.
"""

from __future__ import annotations

import sys
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._base.dense import create_dense, is_dense, local_rows
from .._base.runtime import Array, Mat, PETSc, mpi_comm

#: By communicator, and by a number on which its ranks agree.
_kept: dict[int, dict[int, Any]] = {}


def _holding(view: Array, owner: Any) -> Array:
    return np.asarray(SimpleNamespace(__array_interface__=view.__array_interface__, owner=owner))


def lasting_rows(X: Any, B: Any, out: Any) -> Array | None:
    """`result.array`, which outlives X. None where that would take the copy of a block that is the user's."""
    if isinstance(out, np.ndarray):
        return out
    if isinstance(X, PETSc.Vec):
        return X.array_r.copy()
    if not is_dense(X):
        return None
    # petsc4py keeps the array that a Mat was made from under this name.
    rows, memory = local_rows(X), X.getAttr("__array__")
    if isinstance(memory, np.ndarray) and np.may_share_memory(rows, memory):
        rows = _holding(rows, memory)
    elif out is None or not len(rows):
        rows = rows.copy("F")
    else:
        return None
    is_flat = out is None and not isinstance(B, PETSc.Object) and np.ndim(B) == 1
    return rows[:, 0] if is_flat else rows


@cache
def _viewed_mat() -> Any:
    """A class of Mat that its arrays refer to, as those of a Vec do, so that no view outlives it."""

    def get_dense_array(self: Mat, *args: Any, **options: Any) -> Array:
        return _holding(PETSc.Mat.getDenseArray(self, *args, **options), self)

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
