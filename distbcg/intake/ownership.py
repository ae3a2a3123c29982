"""X in the result of a caller who works with arrays: the PETSc object, and the array that outlives it.

Such a caller hardly thinks of destroying X, and petsc4py only puts a dropped object on a list that nothing
empties. Emptying that list would also free the host's objects, to whose memory it may still have views.
"""

from __future__ import annotations

import random
import sys
from collections import Counter
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._base.dense import create_dense, is_dense, local_rows
from .._base.runtime import Array, Mat, PETSc, mpi_comm

#: By a name on which the ranks of its communicator agree.
_kept: dict[int, Any] = {}
_names = random.Random()  # seeded by the system, and apart from the stream of the host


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
    name: int
    #: For each X, the ranks that have dropped it.
    dropped: Counter[int]

    def join(self, other: _Vote) -> _Vote:
        return _Vote(
            self.has_arrays or other.has_arrays, max(self.name, other.name), self.dropped + other.dropped
        )


def new_solution(A: Mat, B: Any, columns: int, has_arrays: bool) -> Any:
    """Collective. A Vec like B, or a zero dense Mat. It is kept track of if any rank `has_arrays`.

    First destroys each earlier one whose ranks are all here and have dropped it, on whichever communicator.
    """
    for name in [name for name, X in _kept.items() if not X]:
        del _kept[name]
    dropped = _dropped()
    alone = [name for name in dropped if _kept[name].getComm().size == 1]
    comm, shared = mpi_comm(A.getComm()), dropped.difference(alone)
    mine = _Vote(has_arrays, _names.getrandbits(120) + 1, Counter(shared))
    vote = comm.allreduce(mine, _Vote.join) if comm.size > 1 else mine
    for name in (*alone, *sorted(mine.dropped)):
        if name in alone or vote.dropped[name] == _kept[name].getComm().size:
            _kept.pop(name).destroy()
    if isinstance(B, PETSc.Vec):
        X = B.duplicate()
    else:
        X = create_dense(A, columns, _viewed_mat()() if vote.has_arrays else None)
    if vote.has_arrays:
        _kept[vote.name] = X
    return X


def _dropped() -> frozenset[int]:
    _kept[0] = object()  # shows how many references the keeping and the counting cause
    counts = dict(zip(_kept, map(sys.getrefcount, _kept.values()), strict=True))
    del _kept[0]
    return frozenset(name for name in _kept if counts[name] <= counts[0])
