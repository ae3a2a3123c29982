"""distbcg as a PETSc KSP, and as a stand-in for KSP.matSolve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ._base import advice, capi
from ._base.runtime import Mat, PETSc, Vec
from .analysis.analyze import Scope
from .embedding import contexts, inner, ksp_scaling
from .embedding.ksp_scaling import Scaling
from .embedding.ksp_settings import PLAIN_CG, database, is_inner, solve_options
from .embedding.reasons import code, petsc_reason
from .intake.database import read_options
from .intake.operands import Operands
from .iteration.driver import Driver, Hooks
from .preconditioners.by_name import holds
from .reason import NonFiniteError, Reason, UnsymmetricError
from .result import Progress, Result

_ERR_NOT_CONVERGED = 91
_UNSCALED = Scaling()

Notify = Callable[[Progress, float], None]


class KSP:
    """The context of `-ksp_type python -ksp_python_type distbcg.KSP`. The methods are PETSc's hooks.

    Args:
        options: Those of `solve` that the KSP does not have itself.

    Attributes:
        result: The `Result` of the last solve, with the bounds, or None.

    Example:
        >>> import distbcg
        >>> from petsc4py import PETSc
        >>> A = distbcg.gallery.poisson2d(30, 30)
        >>> ksp = PETSc.KSP().create(A.getComm())
        >>> ksp.setOperators(A)
        >>> ksp.setType("python")
        >>> ksp.setPythonContext(distbcg.KSP(mu="certify"))
        >>> ksp.getPC().setType("jacobi")
        >>> x, b = A.createVecs()
        >>> b.set(1)
        >>> ksp.solve(b, x)
        >>> ksp.getConvergedReason() > 0, ksp.getPythonContext().result.certified
        (True, True)
    """

    def __init__(self, **options: Any) -> None:
        self.result: Result | None = None
        self._options = options
        self._driver: Driver | None = None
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
            ksp.setConvergedReason(code("CONVERGED_ATOL"))
            return
        try:
            (self._run_inner if is_inner(ksp) else self._run)(ksp, b, x, notify)
        except (NonFiniteError, UnsymmetricError) as error:
            # SNES and TS can recover from a diverged reason, but not from an exception.
            self._refusal = str(error)
            name = "DIVERGED_NANORINF" if isinstance(error, NonFiniteError) else "DIVERGED_NONSYMMETRIC"
            ksp.setConvergedReason(code(name))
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
            ksp.setConvergedReason(code("CONVERGED_ITS" if is_done else "DIVERGED_MAX_IT"))
        return result

    def _run(
        self, ksp: Any, B: Any, X: Any, notify: Notify, scaling: Scaling = _UNSCALED, is_plain: bool = False
    ) -> Result:
        self.result, self._refusal = None, ""
        driver = self._configured(ksp, scaling, is_plain)
        options, own_monitor, verdicts = driver.options, driver.options.monitor, [0]

        def monitor(progress: Progress) -> bool:
            norm = float(progress.residual[progress.columns.start : progress.columns.stop].max())
            ksp.setIterationNumber(progress.iteration)
            ksp.setResidualNorm(norm)
            ksp.logConvergenceHistory(norm)
            notify(progress, norm)
            if ksp.getConvergenceTest() is not None and not verdicts[0]:
                verdicts[0] = ksp.callConvergenceTest(progress.iteration, norm)
            return (own_monitor is not None and own_monitor(progress) is True) or bool(verdicts[0])

        guess, earlier = X if ksp.getInitialGuessNonzero() else None, ksp.getSolution()
        try:
            operands = Operands(driver.A, B, guess, X, scaling.applied, earlier)
            self.result = result = driver.solve(operands, replace(options, monitor=monitor))
        finally:
            earlier.destroy()
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(float(result.residual.max()))
        asked = verdicts[0] if result.reason is Reason.STOPPED else 0
        ksp.setConvergedReason(asked or petsc_reason(ksp, result, options.atol))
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

    def _configured(self, ksp: Any, scaling: Scaling, is_plain: bool) -> Driver:
        (A, pc), prefix = self._hold(ksp), ksp.getOptionsPrefix() or ""
        # Scaling leaves most other preconditioners as they are.
        is_jacobi = scaling.is_pending and pc.getType() == "none" and holds(pc, A)
        given = {**solve_options(ksp), **self._options, "pc": pc, "options_prefix": prefix}
        if self._driver is None:
            self._driver = Driver(A, given)
        else:
            self._driver.configure(given)
        driver, forced = self._driver, PLAIN_CG if is_plain else {}
        driver.options = replace(driver.options, **forced, pc="jacobi" if is_jacobi else pc)
        driver.hooks = Hooks(
            monitor_is_collective=driver.options.monitor is None, scope=Scope(detect_null_space=not is_plain)
        )
        return driver

    def _outcome(self, ksp: Any) -> str:
        return _spelt(ksp, self._refusal) if self.result is None else _advice(ksp, self.result)

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() != "ascii":
            return
        lines = [self._outcome(ksp) or "no solve yet"]
        if self.result is not None and self._driver is not None:
            options, result, ran = self._driver.options, self.result, self.result.statistics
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
        if self._driver is not None:
            self._driver.destroy()
        for reference in self._held:
            reference.destroy()
        self._driver, self._held, self._why_plain = None, (), ""

    def destroy(self, ksp: Any) -> None:
        self.reset(ksp)
        contexts.detach(ksp)


def _is_set(ksp: Any, option: str) -> bool:
    return bool(database(ksp).hasName(option))


def _spelt(ksp: Any, text: str) -> str:
    return advice.host(ksp.getOptionsPrefix()).spell(text)


def _advice(ksp: Any, result: Result) -> str:
    pc = result.statistics.pc_type
    # `mat_solve` takes a KSP of any type, so for its caller another -ksp_type would change nothing.
    has_no_choice = ksp.getType() != "python" and result.reason is Reason.INDEFINITE_MATRIX
    return advice.host(ksp.getOptionsPrefix(), pc).spell(
        str(result.reason) if has_no_choice else result.reason.value
    )


def mat_solve(ksp: Any, B: Mat, X: Mat) -> Result:
    """Solve AX = B by blocks, in place of `ksp.matSolve(B, X)`. Collective.

    Args:
        ksp: Of any type. It supplies the operators, PC, tolerances, norm type, nonzero-guess flag and
            options prefix, and receives the converged reason and the iteration count. One of type
            `distbcg.KSP` also keeps the work space for the next call.
        B: A dense Mat.
        X: A dense Mat that receives the solution, and holds any guess.

    Returns:
        The `Result`, whose X is the argument.

    Example:
        >>> import distbcg, numpy as np
        >>> from petsc4py import PETSc
        >>> A = distbcg.gallery.poisson2d(30, 30)
        >>> ksp = PETSc.KSP().create(A.getComm())
        >>> ksp.setOperators(A)
        >>> ksp.getPC().setType("python")
        >>> ksp.getPC().setPythonType("distbcg.AMG")
        >>> B = PETSc.Mat().createDense((900, 8), array=np.eye(900, 8), comm=A.getComm())
        >>> B.assemble()
        >>> distbcg.mat_solve(ksp, B, B.duplicate()).converged
        True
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
            said = _advice(ksp, result)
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
