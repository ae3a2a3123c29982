"""What a host's KSP asks of a solve."""

from __future__ import annotations

from typing import Any

from .._base import capi
from .._base.runtime import PETSc
from . import native

#: CG as KSPCG runs it: it tests the residual alone, which is sound for any operator.
PLAIN_CG: dict[str, Any] = {"stop": "residual", "mu": None, "probe": False, "check_symmetry": False}


def database(ksp: Any) -> Any:
    return PETSc.Options(ksp.getOptionsPrefix() or "")


def keep_left_side(ksp: Any) -> None:
    """CG's iterates are the same on any side, but on the right KSPBuildSolution applies the PC to them."""
    if ksp.getPCSide() != PETSc.PC.Side.LEFT:
        ksp.setNormType(ksp.getNormType())
        ksp.setPCSide(PETSc.PC.Side.LEFT)


def is_inner(ksp: Any) -> bool:
    """Whether another solver owns it, and will judge the outcome by a test of its own.

    PETSc records that only in how far it indents the KSP's output. These SNES types have no test.
    """
    is_alone = database(ksp).getString("snes_type", "") in ("ksponly", "ksptransposeonly")
    return ksp.getTabLevel() > 0 and not is_alone


def counts_only(ksp: Any) -> bool:
    """Whether it is to take `max_it` steps and test nothing, as a smoother does."""
    return ksp.getNormType() == PETSc.KSP.NormType.NONE or capi.convergence_test(ksp) == "skip"


def solve_options(ksp: Any) -> dict[str, Any]:
    """The preconditioned and the natural norm stand in for that of the error, so they get the real one."""
    rtol, atol, _, max_it = ksp.getTolerances()
    options = {"rtol": rtol, "atol": atol, "max_it": max_it}
    if counts_only(ksp):
        options |= {"stop": "residual", "mu": None, "rtol": 0.0, "atol": 0.0}
    elif native.has_own_test(ksp):
        options |= {"stop": "residual", "rtol": 0.0, "atol": 0.0}
    elif ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
        options["stop"] = "residual"
    return options
