"""The solver behind one KSP: it takes the KSP's settings, and gives it the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._base import advice
from ..analysis.analyze import Scope
from ..intake.operands import Operands
from ..iteration.driver import Driver, Hooks
from ..preconditioners.by_name import holds, is_lagged
from ..reason import NonFiniteError, Reason, UnsymmetricError
from ..result import Progress, Result
from . import inner, native
from .ksp_scaling import Scaling
from .ksp_settings import PLAIN_CG, database, is_inner, solve_options
from .reasons import code, petsc_reason

#: Shows an iterate and its residual norm to the monitors. Returns the reason that a convergence test gives.
Notify = Callable[[Progress, float], int]
_UNSCALED = Scaling()


class KspSolver:
    """Methods are collective."""

    def __init__(self, options: dict[str, Any]) -> None:
        """With options of `solve` that the KSP does not have itself."""
        self.result: Result | None = None
        self._options = options
        self._driver: Driver | None = None
        self._held: tuple[Any, ...] = ()  # our references to A and the PC
        #: Why there is no result, and why this inner solver runs plain CG.
        self.refusal = self.why_plain = ""

    def solve(self, ksp: Any, B: Any, X: Any, notify: Notify) -> None:
        """For PETSc's own call. SNES and TS can recover from a diverged reason, but not from an exception."""
        try:
            (self._run_inner if is_inner(ksp) else self.run)(ksp, B, X, notify)
        except (NonFiniteError, UnsymmetricError) as error:
            self.refusal = str(error)
            name = "DIVERGED_NANORINF" if isinstance(error, NonFiniteError) else "DIVERGED_NONSYMMETRIC"
            ksp.setConvergedReason(code(name))

    def _run_inner(self, ksp: Any, B: Any, X: Any, notify: Notify) -> None:
        """For a solver that has its own test, and needs an answer wherever KSPCG would give one."""
        self._hold(ksp)
        if not self.why_plain:
            try:
                result = self.run(ksp, B, X, notify)
                self.why_plain = inner.failure(result, ksp.getTolerances()[3])
            except UnsymmetricError as error:
                self.why_plain = str(error)
        if self.why_plain:
            result = self.run(ksp, B, X, notify, is_plain=True)
            cause = self.why_plain.split(":")[0]
            warning = f"this inner solver tests the residual and gives no upper bound, because {cause}"
            self.result = result = replace(result, warnings=(*result.warnings, warning))
        if result.reason in inner.HARMLESS and ksp.getConvergedReason() < 0:
            # SNES gives up on any negative reason. CONVERGED_ITS claims no tolerance.
            is_done = inner.is_as_good_as_it_gets(result, B, X)
            ksp.setConvergedReason(code("CONVERGED_ITS" if is_done else "DIVERGED_MAX_IT"))

    def run(
        self, ksp: Any, B: Any, X: Any, notify: Notify, scaling: Scaling = _UNSCALED, is_plain: bool = False
    ) -> Result:
        self.result, self.refusal = None, ""
        native.publish_bounds(ksp, None)
        driver, answers = self._configured(ksp, scaling, is_plain), [0]
        own_monitor = driver.options.monitor

        def monitor(progress: Progress) -> bool:
            norm = float(progress.residual[progress.columns.start : progress.columns.stop].max())
            ksp.setIterationNumber(progress.iteration)
            ksp.setResidualNorm(norm)
            ksp.logConvergenceHistory(norm)
            answers[0] = answers[0] or notify(progress, norm)
            return (own_monitor is not None and own_monitor(progress) is True) or bool(answers[0])

        guess, earlier = X if ksp.getInitialGuessNonzero() else None, ksp.getSolution()
        try:
            operands = Operands(driver.A, B, guess, X, scaling.applied, earlier)
            keeps = driver.options.keep_coefficients or native.wants_ritz_values(ksp, operands.m)
            options = replace(driver.options, monitor=monitor, keep_coefficients=keeps)
            self.result = result = driver.solve(operands, options)
        finally:
            earlier.destroy()
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(float(result.residual.max()))
        native.publish_bounds(ksp, native.bounds_of(result))
        if native.wants_ritz_values(ksp):
            native.publish_ritz_values(ksp, result.coefficients)
        is_answered = result.reason is Reason.STOPPED or native.has_own_test(ksp)
        ksp.setConvergedReason(answers[0] * is_answered or petsc_reason(ksp, result, options.atol))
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
            self.reset()
            self._held = A, pc
        return self._held

    def _configured(self, ksp: Any, scaling: Scaling, is_plain: bool) -> Driver:
        A, pc = self._hold(ksp)
        given = {
            "pc": pc,
            **solve_options(ksp),
            **self._options,
            "options_prefix": ksp.getOptionsPrefix() or "",
        }
        if database(ksp).hasName("bcg_pc"):
            del given["pc"]
        if self._driver is None:
            self._driver = Driver(A, given)
        else:
            self._driver.configure(given)
        driver, forced = self._driver, dict(PLAIN_CG if is_plain else {})
        if "pc" not in given and is_lagged(pc):
            forced["reuse"] = "preconditioner"
        # Scaling leaves most other preconditioners as they are.
        if scaling.is_pending and "pc" in given and pc.getType() == "none" and holds(pc, A):
            forced["pc"] = "jacobi"
        driver.options, scope = replace(driver.options, **forced), Scope(detect_null_space=not is_plain)
        is_ours = driver.options.monitor is None
        is_inert = is_ours and native.runs_nothing_of_the_host(ksp)
        driver.hooks = Hooks(monitor_is_collective=is_ours, monitor_is_inert=is_inert, scope=scope)
        return driver

    def outcome(self, ksp: Any) -> str:
        """With advice in the KSP's own options."""
        if (result := self.result) is None:
            return advice.host(ksp.getOptionsPrefix()).spell(self.refusal)
        # `mat_solve` takes a KSP of any type, so for its caller another -ksp_type would change nothing.
        has_no_choice = (
            ksp.getType() not in ("python", native.TYPE) and result.reason is Reason.INDEFINITE_MATRIX
        )
        caller = advice.host(ksp.getOptionsPrefix(), result.statistics.pc_type)
        return caller.spell(str(result.reason) if has_no_choice else result.reason.value)

    def warnings(self, ksp: Any) -> list[str]:
        return list(
            map(advice.host(ksp.getOptionsPrefix()).spell, self.result.warnings if self.result else ())
        )

    def view(self, ksp: Any, viewer: Any) -> None:
        lines = [self.outcome(ksp) or "no solve yet"]
        if (result := self.result) is not None and self._driver is not None:
            options, ran, setup = self._driver.options, result.statistics, self._driver.cache.setup
            tested = "the upper bound on the A-norm error" if options.stop == "error" else "the true residual"
            mu = (
                "no mu"
                if result.mu is None
                else f"mu {result.mu:.6g} ({result.mu_source}), risk {result.risk:g}"
            )
            lines = [
                f"method {options.method}; the tolerances apply to {tested}",
                f"kernel {ran.kernel}; product: {ran.product_path}",
                f"preconditioner applied: {ran.pc_application}",
                *(setup.ops.pc.describe().hierarchy if setup and isinstance(options.pc, str) else ()),
                mu,
                f"largest A-norm error in [{result.lower.max():.6e}, {result.upper.max():.6e}]",
                *lines,
                *self.warnings(ksp),
            ]
        for line in lines if viewer.getType() == "ascii" else ():
            viewer.printfASCII(f"  distbcg: {line}\n".replace("%", " percent"))  # PETSc takes it as a format

    def reset(self) -> None:
        if self._driver is not None:
            self._driver.destroy()
        for reference in self._held:
            reference.destroy()
        self._driver, self._held, self.why_plain = None, (), ""
