"""-ksp_converged_reason and -ksp_view, in PETSc's form. The command has no KSP to print them."""

from __future__ import annotations

from typing import Any

from ..._base.collective import together
from ..._base.runtime import PETSc, mpi_comm
from ...blocks.preconditioner import Description
from ...embedding.reasons import DIVERGED
from ...io.atomic import check_writable
from ...options import Options
from ...result import Result
from . import summary

# PETSc prints these under other names than petsc4py has for them.
_PRINTED = {"DIVERGED_MAX_IT": "DIVERGED_ITS", "DIVERGED_PCSETUP_FAILED": "DIVERGED_PC_FAILED"}


class Views:
    def __init__(self) -> None:
        """Collective. Reads the options, whose values are PETSc's [type]:[file]:[format]."""
        database = PETSc.Options()
        self._asked: dict[str, tuple[str, str]] = {}
        for name in ("ksp_converged_reason", "ksp_view"):
            if database.hasName(name):
                _, path, form, *_ = f"{database.getString(name, '')}::".split(":")
                self._asked[name] = path or "stdout", form
        self._check()

    def _check(self) -> None:
        """PETSc would fail on rank 0 alone."""
        with together(comm := mpi_comm(None)):
            for path, _ in self._asked.values():
                if comm.rank == 0 and path not in ("stdout", "stderr"):
                    check_writable(path)

    def show(self, result: Result, report: dict[str, Any], pc: Description) -> None:
        """Collective."""
        self._check()
        viewers: dict[str, Any] = {}
        try:
            for name, (path, form) in self._asked.items():
                if path not in viewers:
                    viewers[path] = PETSc.Viewer().createASCII(path, comm=PETSc.COMM_WORLD)
                if name == "ksp_view":
                    _view(viewers[path], result, report, pc)
                elif not (form == "failed" and result.converged):
                    viewers[path].printfASCII(f"{_reason(result, report['options']['atol'])}\n")
        finally:
            for viewer in viewers.values():
                viewer.flush()
                viewer.destroy()


def _reason(result: Result, atol: float) -> str:
    if result.converged:
        name = "CONVERGED_ATOL" if (result.tolerance <= atol).all() else "CONVERGED_RTOL"
    else:
        name = _PRINTED.get(DIVERGED[result.reason], DIVERGED[result.reason])
    verb = "converged" if result.converged else "did not converge"
    return f"Linear solve {verb} due to {name} iterations {result.iterations}"


def _view(viewer: Any, result: Result, report: dict[str, Any], pc: Description) -> None:
    options, ran, matrix = report["options"], result.statistics, report["matrix"]
    ranks = f"{report['ranks']} MPI process{'es' * (report['ranks'] > 1)}"
    tested = "the upper bound on the A-norm error" if options["stop"] == "error" else "the true residual"
    max_it = Options(max_it=options["max_it"]).iteration_limit(matrix["rows"])
    guess = "nonzero initial guess" if report["x0"] else "initial guess is zero"
    lines = [
        f"KSP Object: {ranks}",
        f"  type: distbcg, method {options['method']}",
        f"  maximum iterations={max_it}, {guess}",
        f"  tolerances: relative={options['rtol']:g}, absolute={options['atol']:g}, applied to {tested}",
        *(f"  {line}" for line in summary.what_ran(result)),
    ]
    if pc.pc is None:
        lines += [
            f"PC Object: {ranks}",
            f"  type: {ran.pc_type}{summary.how_applied(ran)}",
            *(f"    {line}" for line in pc.hierarchy),
            f"  linear system matrix: rows={matrix['rows']}, nonzeros={matrix['nonzeros']}",
        ]
    for line in lines:
        viewer.printfASCII(f"{line}\n")
    if pc.pc is not None:
        pc.pc.view(viewer)
