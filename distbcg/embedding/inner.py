"""How the outcome of a solve looks to an outer solver, which wants what KSPCG would give it."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Vec, mpi_comm
from ..reason import MAY_BE_ROUNDING, Reason
from ..result import Result

#: These leave a usable X. An outer solver takes any negative reason but DIVERGED_ITS for an X of Inf.
HARMLESS = (Reason.ATTAINABLE_ACCURACY, Reason.BREAKDOWN, Reason.SINGULAR)
_PETSC_RTOL = 1e-5


def failure(result: Result, max_it: int) -> str:
    """What has ended the solve, if the probe or an inexact operator can cause it where KSPCG would go on."""
    # The limit also ends the search for the cause of a breakdown.
    if result.reason is Reason.ITERATION_LIMIT and result.iterations == 0 < max_it:
        return "the first step could not be taken"
    return str(result.reason) if result.reason in (*MAY_BE_ROUNDING, Reason.INDEFINITE_MATRIX) else ""


def is_as_good_as_it_gets(result: Result, b: Vec, x: Vec) -> bool:
    """Collective. Whether rounding has ended it, with a residual or error under PETSc's default tolerance."""
    if result.reason is not Reason.ATTAINABLE_ACCURACY:
        return False
    size, energy = mpi_comm(b.getComm()).bcast((b.norm(), abs(b.dot(x))))
    is_bounded = result.risk < 1 and result.upper[0] <= _PETSC_RTOL * np.sqrt(energy)
    return bool(is_bounded or result.residual[0] <= _PETSC_RTOL * size)
