"""distbcg as a PETSc KSP, and as a stand-in for KSP.matSolve."""

from __future__ import annotations

import ctypes
from contextlib import ExitStack
from functools import cache
from typing import Any

from ._base import capi
from ._base.collective import warn_once
from ._base.database import CapturedOptions
from ._base.runtime import Mat, PETSc, Vec
from ._base.threads import takes_turns
from .embedding import contexts, inner, ksp_scaling, monitors, native, plugin
from .embedding.block_solve import BlockOutcome, column_by_column
from .embedding.ksp_settings import database, keep_left_side
from .embedding.ksp_solver import KspSolver
from .embedding.reasons import code
from .intake.database import read_options
from .reason import Reason
from .result import Result

_ERR_NOT_CONVERGED = 91
_NO_ARRAY = "PETSc's CG has solved the system, without bounds, because its Vecs have no array"


class KSP:
    """The context of `-ksp_type distbcg`, and of `-ksp_type python -ksp_python_type distbcg.KSP`.

    The methods are PETSc's hooks.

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
        self._solver, self._outcome = KspSolver(options), BlockOutcome()
        self._captured = CapturedOptions("bcg_", "ksp_converged_", "snes_type")

    @property
    def result(self) -> Result | None:
        return self._solver.result

    @result.setter
    def result(self, result: Result | None) -> None:
        self._solver.result = result

    def create(self, ksp: Any) -> None:
        contexts.attach(ksp, "cg")
        # petsc4py declares only the first two, and prefers the right side for the second.
        kinds = PETSc.KSP.NormType
        for norm, priority in (
            (kinds.PRECONDITIONED, 5),
            (kinds.UNPRECONDITIONED, 4),
            (kinds.NATURAL, 1),
            (kinds.NONE, 1),
        ):
            capi.support_norm(ksp, norm, priority)

    @contexts.hook
    def setFromOptions(self, ksp: Any) -> None:
        read_options(ksp.getOptionsPrefix() or "", ksp.getComm())  # answers -help
        self._captured.capture(ksp.getOptionsPrefix())

    @contexts.hook
    def solve(self, ksp: Any, b: Vec, x: Vec) -> None:
        with ExitStack() as stack:
            stack.enter_context(self._captured.applied(ksp.getOptionsPrefix()))
            keep_left_side(ksp)
            blocks = native.take_blocks(ksp, stack)
            if not b.getSize() or (blocks and not blocks[0].getSize()[1]):  # a block or a field without rows
                ksp.setConvergedReason(code("CONVERGED_ATOL"))
            elif blocks:
                self._solve_block(ksp, *blocks, b, x, ksp.solve)
            elif inner.has_array(b):
                self._solver.solve(ksp, b, x, monitors.of_petsc(ksp, b, x))
                self._explain(ksp)
            else:
                self._solver.result, self._solver.refusal = None, _NO_ARRAY
                warn_once(ksp.getComm(), _NO_ARRAY)
                inner.solve_by_kspcg(ksp, b, x)

    def solveTranspose(self, ksp: Any, b: Vec, x: Vec) -> None:
        with ExitStack() as stack:
            if blocks := native.take_blocks(ksp, stack):
                return self._solve_block(ksp, *blocks, b, x, ksp.solveTranspose)
            stack.callback((conjugate := b.copy()).destroy)
            conjugate.conjugate()
            x.conjugate()
            self.solve(ksp, conjugate, x)
            x.conjugate()

    def _solve_block(self, ksp: Any, B: Mat, X: Mat, by_columns: bool, b: Vec, x: Vec, solve: Any) -> None:
        def solve_column() -> None:
            solve(b, x)
            self._outcome.add(ksp, self.result, 1)

        self._outcome.begin(ksp, X)
        if by_columns:
            column_by_column(B, X, b, x, solve_column)
        else:
            self._solver.solve(ksp, B, X, monitors.of_petsc(ksp, b, x, B))
            self._explain(ksp)
            self._outcome.add(ksp, self.result, B.getSize()[1])
        self._outcome.publish(ksp)

    def _explain(self, ksp: Any) -> None:
        solver = self._solver
        is_short = solver.result is not None and solver.result.reason is Reason.ATTAINABLE_ACCURACY
        if (ksp.getConvergedReason() < 0 or is_short) and database(ksp).hasName("ksp_converged_reason"):
            for line in (solver.outcome(ksp), *(solver.warnings(ksp) if solver.why_plain else ())):
                PETSc.Sys.Print(f"  distbcg: {line}", comm=ksp.getComm())

    def view(self, ksp: Any, viewer: Any) -> None:
        self._solver.view(ksp, viewer)

    @contexts.hook
    def reset(self, ksp: Any) -> None:
        self._solver.reset()

    def destroy(self, ksp: Any) -> None:
        self.reset(ksp)
        contexts.detach(ksp)
        native.publish_bounds(ksp, None)  # it may only be changing its type


@takes_turns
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
    kept = ksp.getPythonContext() if ksp.getType() in ("python", native.TYPE) else None
    context = kept if isinstance(kept, KSP) else KSP()
    comm, solver = ksp.getComm(), context._solver
    with ExitStack() as stack:
        stack.enter_context(context._captured.applied(ksp.getOptionsPrefix()))
        scaling = ksp_scaling.set_up(ksp)
        if context is not kept:
            stack.callback(solver.reset)
            stack.callback(native.publish_bounds, ksp, None)
        result = solver.run(ksp, B, X, monitors.of_python(ksp), scaling)
        if database(ksp).hasName("ksp_converged_reason"):
            PETSc.Sys.Print(
                f"Linear block solve, {result.iterations} iterations: {solver.outcome(ksp)}", comm=comm
            )
        if database(ksp).hasName("ksp_view"):
            ksp.view()
            if context is not kept:
                solver.view(ksp, PETSc.Viewer.STDOUT(comm))
    if ksp.getConvergedReason() < 0 and ksp.getErrorIfNotConverged():
        raise PETSc.Error(_ERR_NOT_CONVERGED) from RuntimeError(str(result.reason))
    return result


@takes_turns
def register() -> None:
    """Give PETSc the KSP and PC types "distbcg" in this process. Not collective, and harmless to repeat.

    The first call ever compiles a small library against PETSc, and keeps it in the user's cache.

    Raises:
        ValueError: If that cannot be built. The message says what is missing.

    Example:
        >>> import distbcg
        >>> from petsc4py import PETSc
        >>> distbcg.register()
        >>> A = distbcg.gallery.poisson2d(30, 30)
        >>> ksp = PETSc.KSP().create(A.getComm())
        >>> ksp.setOperators(A)
        >>> ksp.setType("distbcg")
        >>> ksp.getPC().setType("distbcg")
        >>> x, b = A.createVecs()
        >>> b.set(1)
        >>> ksp.solve(b, x)
        >>> ksp.getPythonContext().result.converged
        True
    """
    _load_plugin()


@cache
def _load_plugin() -> None:
    PETSc.Sys.isInitialized()  # starts PETSc
    if error := ctypes.PyDLL(str(plugin.library(for_programs=False))).PetscDLLibraryRegister_distbcg():
        raise PETSc.Error(error)
