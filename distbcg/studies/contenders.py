"""One timed run of one solver, for the bench command."""

from __future__ import annotations

import ctypes
import time
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from .._base import capi
from .._base.database import temporary_options
from .._base.dense import create_dense, local_rows
from .._base.runtime import MPI, PC, Mat, PETSc, mpi_comm
from ..blocks.columns import Columns
from ..intake.operands import Operands
from ..iteration.driver import Driver, Hooks
from ..preconditioners.by_name import (
    configured_pc,
    create_pc,
    direct_solver,
    fastest_cholesky,
    mumps_info,
)
from ..preconditioners.multigrid.petsc_hierarchy import boomeramg_options
from . import machine

# KSPCG tests a recurrence, not the true residual; allow it, and so everyone, this much drift.
_DRIFT = 1.1


class Rules(NamedTuple):
    """What all contenders are asked for. Those that go by columns solve only `sample` of them."""

    pc: str
    rtol: float
    max_it: int
    block_size: Any
    sample: int | None


class _Outcome(NamedTuple):
    iterations: float
    columns: int
    converged: bool
    pc: str
    detail: str = ""
    setup_seconds: float = 0.0


_PACKAGES = {"hpddm": "hpddm", "boomeramg": "hypre", "mumps": "mumps"}
# PETSc's default sweeps symmetrically on both ways, and by C and F points, at twice the cost.
ONE_SWEEP = {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi", "no_CF": "true"}


def is_available(name: str) -> bool:
    if name in _PACKAGES:
        return bool(PETSc.Sys.hasExternalPackage(_PACKAGES[name]))
    return name != "cholesky" or direct_solver(PETSc.COMM_WORLD.size) is not None


def tuned_boomeramg(A: Mat) -> dict[str, str]:
    """Collective. Its options: the coarsening of pc="amg", and one sweep each way."""
    sweeps = {f"pc_hypre_boomeramg_{key}": value for key, value in ONE_SWEEP.items()}
    return {"pc_type": "hypre", **boomeramg_options(A), **sweeps}


def _make_pc(name: str, A: Mat, rules: Rules) -> PC | None:
    """None if distbcg builds its own."""
    if name == "gamg":
        return create_pc(A, PETSc.Options("gamg_").getString("pc_type", "gamg"), "gamg_")
    if name == "boomeramg":
        return configured_pc(A, "hypre", "boomeramg_", tuned_boomeramg(A))
    if name in ("cholesky", "mumps"):
        return fastest_cholesky(A, f"{name}_", "mumps" if name == "mumps" else None)
    if name.startswith("distbcg"):
        return None
    kind = PETSc.Options().getString("pc_type", rules.pc)
    return create_pc(A, "jacobi" if kind in ("amg", "auto") else kind, "")  # PETSc has neither


def measure(name: str, A: Mat, B: Mat, rules: Rules, expected_bytes: int = 0) -> dict[str, Any]:
    """Collective. Time from nothing to the solution, extra peak memory over all ranks, true residual."""
    comm, m = mpi_comm(A.getComm()), B.getSize()[1]
    with ExitStack() as stack:
        X = create_dense(A, m)
        stack.callback(X.destroy)
        local_rows(X)[...] = 0  # X is everyone's, so its pages count for no one
        machine.warm_memory(expected_bytes // comm.size)
        resident = machine.reset_peak_memory()

        def clock() -> float:
            comm.barrier()
            return time.perf_counter()

        began = clock()
        pc = _make_pc(name, A, rules)
        if pc is not None:
            stack.callback(pc.destroy)
        ready = clock()
        outcome = _solve(name, A, B, X, pc, rules)
        seconds = ready - began + (clock() - ready) * m / outcome.columns
        extra = comm.allgather(None if resident is None else machine.peak_memory() - resident)
        residual = _true_residual(A, B, X, outcome.columns)
    return {
        "seconds": comm.bcast(seconds),
        "setup_seconds": comm.bcast(ready - began + outcome.setup_seconds),
        "iterations": outcome.iterations,
        "timed_columns": outcome.columns,
        "true_residual": residual,
        "passed": outcome.converged and (name == "distbcg-error" or residual <= _DRIFT * rules.rtol),
        "peak_memory_bytes": None if None in extra else sum(extra),
        "pc": outcome.pc,
        "detail": outcome.detail,
    }


def _solve(name: str, A: Mat, B: Mat, X: Mat, pc: PC, rules: Rules) -> _Outcome:
    m = B.getSize()[1]
    if name.startswith("distbcg"):
        stop, size = "residual" if name == "distbcg" else "error", rules.block_size
        given = {"pc": rules.pc, "rtol": rules.rtol, "max_it": rules.max_it, "stop": stop, "block_size": size}
        with Driver(A, given, Hooks(pc_prefix="")) as driver:
            ran = (result := driver.solve(Operands(A, B, None, X))).statistics
        detail = f"{ran.kernel}, block size {ran.block_size}, {ran.pc_type}"
        return _Outcome(result.iterations, m, result.converged, ran.pc_type, detail, ran.setup)
    if name in ("cholesky", "mumps"):
        if (status := mumps_info(pc)) < 0:
            return _Outcome(0, m, False, pc.getType(), f"mumps failed with INFOG(1) = {status}")
        pc.matApply(B, X)
        return _Outcome(0, m, True, pc.getType(), str(pc.getFactorSolverType()))
    with ExitStack() as stack:
        ksp = PETSc.KSP().create(A.getComm())
        stack.callback(ksp.destroy)
        ksp.setPC(pc)
        ksp.setType("hpddm" if name == "hpddm" else "cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=rules.rtol, atol=0.0, divtol=1e300, max_it=rules.max_it)
        if name == "hpddm":
            with temporary_options(ksp.getOptionsPrefix() or "", {"ksp_hpddm_type": "bcg"}):
                ksp.setFromOptions()
                mat_solve(ksp, B, X)
            return _Outcome(ksp.getIterationNumber(), m, ksp.getConvergedReason() > 0, pc.getType())
        columns, endings, count = Columns(A), [], min(m, rules.sample or m)
        stack.callback(columns.destroy)

        def solve_one(b: Any, x: Any) -> None:
            ksp.solve(b, x)
            endings.append((ksp.getIterationNumber(), ksp.getConvergedReason() > 0))

        columns.apply(solve_one, local_rows(B)[:, :count], local_rows(X)[:, :count])
    iterations, converged = zip(*endings, strict=True)
    return _Outcome(float(np.mean(iterations)), count, all(converged), pc.getType())


def mat_solve(ksp: Any, B: Mat, X: Mat) -> None:
    """KSPMatSolve, which PETSc 3.18 has but its petsc4py lacks."""
    if hasattr(ksp, "matSolve"):
        ksp.matSolve(B, X)
    elif code := capi.function("KSPMatSolve")(*(ctypes.c_void_p(each.handle) for each in (ksp, B, X))):
        raise PETSc.Error(code)


def _true_residual(A: Mat, B: Mat, X: Mat, count: int) -> float:
    """The largest ‖b − Ax‖/‖b‖, by PETSc's own product."""
    b, columns = local_rows(B)[:, :count], Columns(A)
    product = np.empty_like(b, order="F")
    columns.apply(A.mult, local_rows(X)[:, :count], product)
    columns.destroy()
    squares = np.array([np.linalg.norm(b - product, axis=0), np.linalg.norm(b, axis=0)]) ** 2
    residual, size = np.sqrt(mpi_comm(A.getComm()).allreduce(squares, MPI.SUM))
    return float((residual / np.where(size > 0, size, 1)).max())
