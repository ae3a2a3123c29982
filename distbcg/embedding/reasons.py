"""The reason of a solve, as PETSc has it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.runtime import PETSc
from ..reason import Reason
from ..result import Result
from .ksp_settings import counts_only, database

DIVERGED = {
    Reason.ATTAINABLE_ACCURACY: "DIVERGED_BREAKDOWN",
    Reason.ITERATION_LIMIT: "DIVERGED_MAX_IT",
    Reason.TIME_LIMIT: "DIVERGED_MAX_IT",
    Reason.STOPPED: "DIVERGED_MAX_IT",
    Reason.MEMORY_LIMIT: "DIVERGED_MAX_IT",
    Reason.BREAKDOWN: "DIVERGED_BREAKDOWN",
    Reason.SINGULAR: "DIVERGED_NULL",
    Reason.INDEFINITE_PC: "DIVERGED_INDEFINITE_PC",
    Reason.PC_FAILED: "DIVERGED_PCSETUP_FAILED",
    Reason.INDEFINITE_MATRIX: "DIVERGED_INDEFINITE_MAT",
    Reason.NON_FINITE: "DIVERGED_NANORINF",
}


def code(name: str) -> int:
    return int(getattr(PETSc.KSP.ConvergedReason, name))


def petsc_reason(ksp: Any, result: Result, atol: float) -> int:
    if result.converged:
        return code("CONVERGED_ATOL" if np.all(result.tolerance <= atol) else "CONVERGED_RTOL")
    is_used_up = result.reason is Reason.ITERATION_LIMIT
    if is_used_up and database(ksp).getBool("ksp_converged_maxits", False):
        return code("CONVERGED_ITS")
    if counts_only(ksp) and (is_used_up or result.reason is Reason.ATTAINABLE_ACCURACY):
        return code("CONVERGED_ITS")
    return code(DIVERGED[result.reason])
