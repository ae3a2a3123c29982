"""`-ksp_diagonal_scale` for a block solve.

KSPSetUp replaces A by DAD in place, and only KSPSolve applies D to b and x, or with `_fix` restores A.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from .._base import capi
from .._base.collective import everywhere
from .._base.runtime import Array, mpi_comm
from ..preconditioners.by_name import has_operators
from .ksp_settings import database


class Scaling(NamedTuple):
    #: This rank's rows of D, if the KSP holds DAD in the place of A.
    applied: Array | None = None
    #: Whether scaling is asked for and has not been applied. It amounts to Jacobi's preconditioner.
    is_pending: bool = False


def set_up(ksp: Any) -> Scaling:
    """Collective. In place of `ksp.setUp()`, which would scale an A that is still as the host made it."""
    if not _asks(ksp, "KSPGetDiagonalScale", "ksp_diagonal_scale"):
        ksp.setUp()
        return Scaling()
    with ExitStack() as stack:

        def owned(thing: Any) -> Any:
            stack.callback(thing.destroy)
            return thing

        if not has_operators(owned(ksp.getPC())):
            ksp.setUp()  # a DM makes them
        _, P = map(owned, ksp.getOperators())
        b = owned(P.createVecLeft())
        P.getDiagonal(b)
        diagonal = np.abs(b.array_r)
        if not _everywhere(ksp, (diagonal == 0) | (np.abs(diagonal - 1) < 1e-12)):
            return Scaling(is_pending=True)
        # A may be scaled already. An empty solve either restores it, or leaves D in b.
        restores = _asks(ksp, "KSPGetDiagonalScaleFix", "ksp_diagonal_scale_fix")
        earlier = owned(ksp.getSolution())
        x = owned(earlier.duplicate() if earlier else b.duplicate())
        _solve_nothing(ksp, b, x)
        if restores:
            return Scaling(is_pending=True)
        applied = b.array_r.real.copy()
        b.set(0)
        ksp.setUp()
        if not _everywhere(ksp, b.array_r == 0):
            raise ValueError(
                "PETSc has scaled A, and does not tell by what where a DM computes the right-hand side: "
                "add -ksp_diagonal_scale_fix"
            )
        return Scaling(applied)


def _asks(ksp: Any, getter: str, option: str) -> bool:
    answer = capi.flag(ksp, getter)
    return bool(database(ksp).getBool(option, False)) if answer is None else answer


def _everywhere(ksp: Any, truths: Array) -> bool:
    return everywhere(mpi_comm(ksp.getComm()), truths.all())


def _solve_nothing(ksp: Any, b: Any, x: Any) -> None:
    tolerances, is_strict = ksp.getTolerances(), ksp.getErrorIfNotConverged()
    ksp.setTolerances(atol=1e300, max_it=0)
    ksp.setErrorIfNotConverged(False)
    try:
        b.set(1)
        x.set(0)
        ksp.solve(b, x)
    finally:
        ksp.setTolerances(*tolerances)
        ksp.setErrorIfNotConverged(is_strict)
