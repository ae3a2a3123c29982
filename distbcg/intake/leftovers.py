"""The PETSc copy of X that a result carries although the caller has taken X in an array.

Such a caller has no cause to destroy it, and petsc4py only puts a dropped object on a list that nothing
empties. Emptying that list would also free the host's objects, to whose memory it may still have views.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._base.runtime import MPI, Comm, mpi_comm

_kept: dict[int, list[Any]] = {}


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
