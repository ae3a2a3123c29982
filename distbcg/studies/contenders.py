"""One timed run of one solver, for the bench command."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from .._base.dense import create_dense, local_rows
from .._base.runtime import MPI, PC, Mat, PETSc, mpi_comm
from ..blocks.columns import Columns
from ..preconditioners.by_name import create_pc, temporary_options
from ..solver import solve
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
    detail: str = ""


def _direct_solver() -> str | None:
    if PETSc.COMM_WORLD.size == 1 and any(map(PETSc.Sys.hasExternalPackage, ("cholmod", "suitesparse"))):
        return "cholmod"
    return (
        "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc" if PETSc.COMM_WORLD.size == 1 else None
    )


def is_available(name: str) -> bool:
    if name == "hpddm":
        return bool(PETSc.Sys.hasExternalPackage("hpddm"))
    return name != "cholesky" or _direct_solver() is not None


def _make_pc(name: str, A: Mat, rules: Rules) -> PC:
    if name == "gamg":
        return create_pc(A, "gamg", "gamg_")
    if name != "cholesky":
        return create_pc(A, rules.pc, "")
    solver = _direct_solver()
    # The packages' own orderings are better than PETSc's.
    ordering = {} if solver == "petsc" else {"pc_factor_mat_ordering_type": "external"}
    with temporary_options("cholesky_", {"pc_factor_mat_solver_type": str(solver), **ordering}):
        return create_pc(A, "cholesky", "cholesky_")


def measure(name: str, A: Mat, B: Mat, rules: Rules) -> dict[str, Any]:
    """Collective. Time from nothing to the solution, extra peak memory over all ranks, true residual."""
    comm, m = mpi_comm(A.getComm()), B.getSize()[1]
    with ExitStack() as stack:
        X = create_dense(A, m)
        stack.callback(X.destroy)
        local_rows(X)[...] = 0  # X is everyone's, so its pages count for no one
        resident = machine.reset_peak_memory()

        def clock() -> float:
            comm.barrier()
            return time.perf_counter()

        began = clock()
        pc = _make_pc(name, A, rules)
        stack.callback(pc.destroy)
        ready = clock()
        outcome = _solve(name, A, B, X, pc, rules)
        seconds = ready - began + (clock() - ready) * m / outcome.columns
        extra = comm.allgather(None if resident is None else machine.peak_memory() - resident)
        residual = _true_residual(A, B, X, outcome.columns)
    return {
        "seconds": comm.bcast(seconds),
        "setup_seconds": comm.bcast(ready - began),
        "iterations": outcome.iterations,
        "timed_columns": outcome.columns,
        "true_residual": residual,
        "passed": outcome.converged and (name == "distbcg-error" or residual <= _DRIFT * rules.rtol),
        "peak_memory_bytes": None if None in extra else sum(extra),
        "detail": outcome.detail,
    }


def _solve(name: str, A: Mat, B: Mat, X: Mat, pc: PC, rules: Rules) -> _Outcome:
    m = B.getSize()[1]
    if name.startswith("distbcg"):
        stop, size = "residual" if name == "distbcg" else "error", rules.block_size
        result = solve(A, B, out=X, pc=pc, rtol=rules.rtol, max_it=rules.max_it, stop=stop, block_size=size)  # type: ignore[arg-type]
        detail = f"{result.statistics.kernel}, block size {result.statistics.block_size}"
        return _Outcome(result.iterations, m, result.converged, detail)
    if name == "cholesky":
        pc.matApply(B, X)
        return _Outcome(0, m, True, str(_direct_solver()))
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
                ksp.matSolve(B, X)
            return _Outcome(ksp.getIterationNumber(), m, ksp.getConvergedReason() > 0)
        columns, endings, count = Columns(A), [], min(m, rules.sample or m)
        stack.callback(columns.destroy)

        def solve_one(b: Any, x: Any) -> None:
            ksp.solve(b, x)
            endings.append((ksp.getIterationNumber(), ksp.getConvergedReason() > 0))

        columns.apply(solve_one, local_rows(B)[:, :count], local_rows(X)[:, :count])
    iterations, converged = zip(*endings, strict=True)
    return _Outcome(float(np.mean(iterations)), count, all(converged))


def _true_residual(A: Mat, B: Mat, X: Mat, count: int) -> float:
    """The largest ‖b − Ax‖/‖b‖, by PETSc's own product."""
    b, columns = local_rows(B)[:, :count], Columns(A)
    product = np.empty_like(b, order="F")
    columns.apply(A.mult, local_rows(X)[:, :count], product)
    columns.destroy()
    squares = np.array([np.linalg.norm(b - product, axis=0), np.linalg.norm(b, axis=0)]) ** 2
    residual, size = np.sqrt(mpi_comm(A.getComm()).allreduce(squares, MPI.SUM))
    return float((residual / np.where(size > 0, size, 1)).max())
