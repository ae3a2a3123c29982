"""How the outcome of a solve looks to an outer solver, which wants what KSPCG would give it."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.dense import read_rows
from .._base.runtime import PETSc, Vec, mpi_comm
from .._base.small import column_dots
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


def is_as_good_as_it_gets(result: Result, B: Any, X: Any) -> bool:
    """Collective. Whether rounding has ended it, with residuals or errors under PETSc's default tolerance."""
    if result.reason is not Reason.ATTAINABLE_ACCURACY:
        return False
    b, x = (each.array_r[:, None] if isinstance(each, PETSc.Vec) else read_rows(each) for each in (B, X))
    size, energy = (
        np.abs(mpi_comm(B.getComm()).allreduce(np.array([column_dots(b, b), column_dots(b, x)]))) ** 0.5
    )
    is_bounded = (result.risk < 1) & (result.upper <= _PETSC_RTOL * energy)
    return bool((is_bounded | (result.residual <= _PETSC_RTOL * size)).all())


def has_array(vec: Vec) -> bool:
    """SLEPc's Jacobi-Davidson has Vecs that offer only operations."""
    return bool(vec.getType() != "comp")


def solve_by_kspcg(ksp: Any, b: Vec, x: Vec) -> None:
    """Collective. With the KSP's own PC, norm and tolerances."""
    with ExitStack() as stack:
        stack.callback((cg := PETSc.KSP().create(ksp.getComm())).destroy)
        stack.callback((pc := ksp.getPC()).destroy)
        cg.setType("cg")
        cg.setPC(pc)
        cg.setNormType(ksp.getNormType())
        cg.setTolerances(*ksp.getTolerances())
        cg.setInitialGuessNonzero(ksp.getInitialGuessNonzero())
        cg.setMonitor(lambda _, iteration, norm: ksp.monitor(iteration, norm))
        cg.solve(b, x)
        ksp.setIterationNumber(cg.getIterationNumber())
        ksp.setResidualNorm(cg.getResidualNorm())
        ksp.setConvergedReason(cg.getConvergedReason())
