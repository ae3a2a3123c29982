"""distbcg as a PETSc KSP, and as a stand-in for KSP.matSolve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ._base import advice, capi
from ._base.runtime import Mat, PETSc, Vec
from .embedding import contexts, inner, ksp_scaling
from .embedding.ksp_scaling import Scaling
from .embedding.ksp_settings import PLAIN_CG, counts_only, database, is_inner, solve_options
from .intake.database import read_options
from .preconditioners.by_name import holds
from .reason import NonFiniteError, Reason, UnsymmetricError
from .result import Progress, Result
from .solver import BlockCG

_DIVERGED = {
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
_ERR_NOT_CONVERGED = 91
_UNSCALED = Scaling()

Notify = Callable[[Progress, float], None]


class KSP:
    """The context of `-ksp_type python -ksp_python_type distbcg.KSP`.

    After a solve, `ksp.getPythonContext().result` holds the `Result` with the bounds. The methods are
    PETSc's hooks. Keyword arguments are options of `solve` that the KSP does not have itself.
    """

    def __init__(self, **options: Any) -> None:
        self.result: Result | None = None
        self._options = options
        self._solver: BlockCG | None = None
        self._held: tuple[Any, ...] = ()  # our references to A and the PC
        self._refusal = ""
        #: Why this inner solver runs plain CG, if it does.
        self._why_plain = ""

    def create(self, ksp: Any) -> None:
        contexts.attach(ksp, "cg")
        for norm in (PETSc.KSP.NormType.NATURAL, PETSc.KSP.NormType.NONE):  # petsc4py declares neither
            capi.support_norm(ksp, norm)

    def setFromOptions(self, ksp: Any) -> None:
        read_options(ksp.getOptionsPrefix() or "", ksp.getComm())  # answers -help

    def solve(self, ksp: Any, b: Vec, x: Vec) -> None:
        def notify(progress: Progress, norm: float) -> None:
            progress.X  # noqa: B018 (brings x up to date for monitors that read it)
            ksp.monitor(progress.iteration, norm)

        if not b.getSize():  # a block or a field without rows
            ksp.setConvergedReason(_code("CONVERGED_ATOL"))
            return
        try:
            (self._run_inner if is_inner(ksp) else self._run)(ksp, b, x, notify)
        except (NonFiniteError, UnsymmetricError) as error:
            # SNES and TS can recover from a diverged reason, but not from an exception.
            self._refusal = str(error)
            name = "DIVERGED_NANORINF" if isinstance(error, NonFiniteError) else "DIVERGED_NONSYMMETRIC"
            ksp.setConvergedReason(_code(name))
        is_short = self.result is not None and self.result.reason is Reason.ATTAINABLE_ACCURACY
        if (ksp.getConvergedReason() < 0 or is_short) and _is_set(ksp, "ksp_converged_reason"):
            warnings = self.result.warnings if self.result and self._why_plain else ()
            for line in (self._outcome(ksp), *(_spelt(ksp, warning) for warning in warnings)):
                PETSc.Sys.Print(f"  distbcg: {line}", comm=ksp.getComm())

    def solveTranspose(self, ksp: Any, b: Vec, x: Vec) -> None:
        conjugate = b.copy()
        try:
            conjugate.conjugate()
            x.conjugate()
            self.solve(ksp, conjugate, x)
            x.conjugate()
        finally:
            conjugate.destroy()

    def _run_inner(self, ksp: Any, b: Vec, x: Vec, notify: Notify) -> Result:
        """For a solver that has its own test, and needs an answer wherever KSPCG would give one."""
        self._hold(ksp)
        if not self._why_plain:
            try:
                result = self._run(ksp, b, x, notify)
                self._why_plain = inner.failure(result, ksp.getTolerances()[3])
            except UnsymmetricError as error:
                self._why_plain = str(error)
        if self._why_plain:
            result = self._run(ksp, b, x, notify, is_plain=True)
            cause = self._why_plain.split(":")[0]
            warning = f"this inner solver tests the residual and gives no upper bound, because {cause}"
            self.result = result = replace(result, warnings=(*result.warnings, warning))
        if result.reason in inner.HARMLESS and ksp.getConvergedReason() < 0:
            # SNES gives up on any negative reason. CONVERGED_ITS claims no tolerance.
            is_done = inner.is_as_good_as_it_gets(result, b, x)
            ksp.setConvergedReason(_code("CONVERGED_ITS" if is_done else "DIVERGED_MAX_IT"))
        return result

    def _run(
        self, ksp: Any, B: Any, X: Any, notify: Notify, scaling: Scaling = _UNSCALED, is_plain: bool = False
    ) -> Result:
        self.result, self._refusal = None, ""
        solver = self._configured(ksp, scaling, is_plain)
        own_monitor, verdicts = solver._options.monitor, [0]

        def monitor(progress: Progress) -> bool:
            norm = float(progress.residual[progress.columns.start : progress.columns.stop].max())
            ksp.setIterationNumber(progress.iteration)
            ksp.setResidualNorm(norm)
            ksp.logConvergenceHistory(norm)
            notify(progress, norm)
            if ksp.getConvergenceTest() is not None and not verdicts[0]:
                verdicts[0] = ksp.callConvergenceTest(progress.iteration, norm)
            return (own_monitor is not None and own_monitor(progress) is True) or bool(verdicts[0])

        solver._options = replace(solver._options, monitor=monitor)
        guess, earlier = X if ksp.getInitialGuessNonzero() else None, ksp.getSolution()
        try:
            self.result = result = solver._solve(B, guess, X, earlier, scaling.applied)
        finally:
            earlier.destroy()
            # The closure holds the KSP, which holds this context.
            solver._options = replace(solver._options, monitor=None)
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(float(result.residual.max()))
        asked = verdicts[0] if result.reason is Reason.STOPPED else 0
        ksp.setConvergedReason(asked or _petsc_reason(ksp, result, solver._options.atol))
        return result

    def _hold(self, ksp: Any) -> tuple[Any, ...]:
        """A and the PC. All that was kept for others goes."""
        A, P = ksp.getOperators()
        P.destroy()
        pc = ksp.getPC()
        if self._held == (A, pc):
            A.destroy()
            pc.destroy()
        else:
            self.reset(ksp)
            self._held = A, pc
        return self._held

    def _configured(self, ksp: Any, scaling: Scaling, is_plain: bool) -> BlockCG:
        (A, pc), prefix = self._hold(ksp), ksp.getOptionsPrefix() or ""
        # Scaling leaves most other preconditioners as they are.
        is_jacobi = scaling.is_pending and pc.getType() == "none" and holds(pc, A)
        options = {**solve_options(ksp), **self._options, "pc": pc}
        forced = (PLAIN_CG if is_plain else {}) | ({"pc": "jacobi"} if is_jacobi else {})
        is_new = self._solver is None
        if self._solver is None:
            self._solver = BlockCG(A, options_prefix=prefix, **options)
        if forced or not is_new:
            self._solver._reconfigure(prefix, options, forced)
        if self._solver._detect_null_space == is_plain:
            self._solver._detect_null_space = not is_plain
            self._solver._release()
        return self._solver

    def _outcome(self, ksp: Any) -> str:
        if self.result is None:
            return _spelt(ksp, self._refusal)
        # `mat_solve` takes a KSP of any type, so for its caller another -ksp_type would change nothing.
        return _spelt(ksp, self.result.reason.value if ksp.getType() == "python" else str(self.result.reason))

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() != "ascii":
            return
        lines = [self._outcome(ksp) or "no solve yet"]
        if self.result is not None and self._solver is not None:
            options, result, ran = self._solver._options, self.result, self.result.statistics
            tested = "the upper bound on the A-norm error" if options.stop == "error" else "the true residual"
            lines = [
                f"method {options.method}; the tolerances apply to {tested}",
                f"kernel {ran.kernel}; product: {ran.product_path}",
                f"preconditioner applied: {ran.pc_application}",
                "no mu"
                if result.mu is None
                else f"mu {result.mu:.6g} ({result.mu_source}), risk {result.risk:g}",
                f"largest A-norm error in [{result.lower.max():.6e}, {result.upper.max():.6e}]",
                *lines,
                *(_spelt(ksp, warning) for warning in result.warnings),
            ]
        for line in lines:
            # PETSc takes the text as a format.
            viewer.printfASCII(f"  distbcg: {line}\n".replace("%", " percent"))

    def reset(self, ksp: Any) -> None:
        if self._solver is not None:
            self._solver.destroy()
        for reference in self._held:
            reference.destroy()
        self._solver, self._held, self._why_plain = None, (), ""

    def destroy(self, ksp: Any) -> None:
        self.reset(ksp)
        contexts.detach(ksp)


def _is_set(ksp: Any, option: str) -> bool:
    return bool(database(ksp).hasName(option))


def _spelt(ksp: Any, text: str) -> str:
    return advice.host(ksp.getOptionsPrefix()).spell(text)


def _code(name: str) -> int:
    return int(getattr(PETSc.KSP.ConvergedReason, name))


def _petsc_reason(ksp: Any, result: Result, atol: float) -> int:
    if result.converged:
        return _code("CONVERGED_ATOL" if np.all(result.tolerance <= atol) else "CONVERGED_RTOL")
    is_used_up = result.reason is Reason.ITERATION_LIMIT
    if is_used_up and database(ksp).getBool("ksp_converged_maxits", False):
        return _code("CONVERGED_ITS")
    if counts_only(ksp) and (is_used_up or result.reason is Reason.ATTAINABLE_ACCURACY):
        return _code("CONVERGED_ITS")
    return _code(_DIVERGED[result.reason])


def mat_solve(ksp: Any, B: Mat, X: Mat) -> Result:
    """Solve AX = B in place of `ksp.matSolve(B, X)`. Collective.

    The operators, PC, tolerances, norm type, nonzero-guess flag and options prefix come from `ksp`, of any
    type, and it receives the converged reason and the iteration count. A KSP of type `distbcg.KSP` also
    keeps the work space for the next call.

    Returns:
        The `Result`, whose X is the argument.
    """
    if not (isinstance(ksp, PETSc.KSP) and ksp):
        raise TypeError(f"ksp must be a PETSc KSP, not {type(ksp).__name__}")
    if X is None:
        raise TypeError("X must be a dense Mat to receive the solution")
    comm = ksp.getComm()
    kept = ksp.getPythonContext() if ksp.getType() == "python" else None
    context = kept if isinstance(kept, KSP) else KSP()
    prints = _is_set(ksp, "ksp_monitor")

    # Not ksp.monitor: PETSc's own monitors may ask for a solution vector, and a block solve has none.
    def notify(progress: Progress, norm: float) -> None:
        if prints:
            PETSc.Sys.Print(f"{progress.iteration:3d} KSP Residual norm {norm:14.12e}", comm=comm)
        for function, args, kwargs in ksp.getMonitor() or ():
            function(ksp, progress.iteration, norm, *args, **kwargs)

    scaling = ksp_scaling.set_up(ksp)
    try:
        result = context._run(ksp, B, X, notify, scaling)
        if _is_set(ksp, "ksp_converged_reason"):
            said = _spelt(ksp, str(result.reason))
            PETSc.Sys.Print(f"Linear block solve, {result.iterations} iterations: {said}", comm=comm)
        if _is_set(ksp, "ksp_view"):
            ksp.view()
            if context is not kept:
                context.view(ksp, PETSc.Viewer.STDOUT(comm))
    finally:
        if context is not kept:
            context.reset(ksp)
    if ksp.getConvergedReason() < 0 and ksp.getErrorIfNotConverged():
        raise PETSc.Error(_ERR_NOT_CONVERGED) from RuntimeError(str(result.reason))
    return result
