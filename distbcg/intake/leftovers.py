"""The PETSc object for X in the result of a caller who works with arrays.

Such a caller hardly thinks of destroying it, and petsc4py only puts a dropped object on a list that nothing
empties. Emptying that list would also free the host's objects, to whose memory it may still have views.
"""

from __future__ import annotations

import sys
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._base.runtime import MPI, Array, Comm, Mat, PETSc, mpi_comm

_kept: dict[int, list[Any]] = {}


def new_mat() -> Mat:
    """An empty Mat that its arrays refer to, as those of a Vec do, so that no view outlives it."""
    return _viewed_mat()()


@cache
def _viewed_mat() -> Any:
    def get_dense_array(self: Mat, *args: Any, **options: Any) -> Array:
        view = PETSc.Mat.getDenseArray(self, *args, **options)
        return np.asarray(SimpleNamespace(__array_interface__=view.__array_interface__, owner=self))

    return type("Mat", (PETSc.Mat,), {"getDenseArray": get_dense_array})


def keep(X: Any) -> None:
    """Collective. Have `sweep` destroy X once nobody refers to it."""
    _kept.setdefault(mpi_comm(X.getComm()).py2f(), []).append(X)


def sweep(comm: Comm) -> None:
    """Collective. Destroy those on this mpi4py communicator that every rank has dropped."""
    kept = [X for X in _kept.pop(comm.py2f(), ()) if X]
    if not kept:
        return
    kept.append(object())  # shows the count of references that this function itself causes
    *counts, least = map(sys.getrefcount, kept)
    is_held = np.array(counts) > least
    comm.Allreduce(MPI.IN_PLACE, is_held, MPI.LOR)
    for X, held in zip(kept[:-1], is_held, strict=True):
        if held:
            keep(X)
        else:
            X.destroy()
