"""What a PC of type distbcg.AMG has built. A solver that is given that PC takes it up as its own."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.blas import numerics
from .._base.collective import everywhere
from .._base.database import CapturedOptions
from .._base.runtime import PC, Array, Mat, PETSc
from ..analysis.analyze import Analysis, Scope, analyze
from ..analysis.reordering import Reordering
from ..blocks import entries
from ..blocks.block import Block
from ..blocks.digest import digests
from ..blocks.preconditioner import Description, Preconditioner
from ..blocks.profile import Profile
from ..blocks.reference_product import ReferenceProduct
from ..intake.database import reuse_option
from ..preconditioners.diagonal import Diagonal
from ..preconditioners.multigrid.cycle import precision_option, table
from .fingerprint import has_same_pattern, state_of
from .multigrid_cache import MultigridCache


class Holder:
    """In the context of a PC. Methods are collective."""

    def __init__(self) -> None:
        self.options = CapturedOptions("amg_", "bcg_reuse")
        self.prebuilt: Prebuilt | None = None
        #: That of the solver which has used it last. The options database overrides it.
        self.reuse = "auto"

    def get(self, pc: PC) -> Prebuilt:
        """Built if need be: each PCSetFromOptions makes a new context, and PETSc does not set that up."""
        return self.prebuilt or self.update(pc)

    def update(self, pc: PC) -> Prebuilt:
        """For the PC's matrix as it is now."""
        operator, P = pc.getOperators()
        operator.destroy()
        P, prefix, before = _with_entries(P), pc.getOptionsPrefix() or "", self.prebuilt
        if before is not None and (before.multigrid.is_fresh or self.reuse != "none") and before.accepts(P):
            P.destroy()
            return before
        self.clear()
        with ExitStack() as owned, numerics(), self.options.applied(prefix):
            owned.callback(P.destroy)
            reuse = reuse_option(prefix) or self.reuse
            self.prebuilt = Prebuilt(P, prefix, reuse, None if reuse == "none" else before)
            owned.pop_all()
        return self.prebuilt

    def clear(self) -> None:
        if self.prebuilt is not None:
            self.prebuilt.destroy()
        self.prebuilt = None


class HasHolder:
    """The base of distbcg.AMG, by which a solver finds the holder without a public name for it."""

    def __init__(self) -> None:
        self._holder = Holder()


def _with_entries(P: Mat) -> Mat:
    """Collective. It takes over this reference."""
    if entries.is_readable(P):
        return P
    try:
        if entries.is_convertible(P):
            return P.convert("aij", PETSc.Mat())
        raise ValueError(
            f"distbcg's multigrid needs entries, which a Mat of type {P.getType()!r} does not show: "
            "pass an assembled one as the second matrix of KSPSetOperators"
        )
    finally:
        P.destroy()


def holder_of(pc: Any) -> Holder | None:
    is_python = isinstance(pc, PETSc.PC) and pc.getType() in ("python", "distbcg")
    context = pc.getPythonContext() if is_python else None
    return context._holder if isinstance(context, HasHolder) else None


def prebuilt_of(pc: Any) -> Prebuilt | None:
    return None if (holder := holder_of(pc)) is None else holder.get(pc)


class Prebuilt:
    """Methods are collective."""

    def __init__(self, P: Mat, prefix: str, reuse: str, before: Prebuilt | None) -> None:
        """It takes over this reference to P, unless it raises; and what serves again of the one `before`."""
        self._P, self._handle, self._is_destroyed = P, P.handle, False
        self._state, self._digests = state_of(P), digests(P)
        self.multigrid: MultigridCache = before.multigrid if before else MultigridCache()
        is_alike = before and has_same_pattern(P, self._digests, before._digests)
        scope = Scope(reorder=before.reordering if before and is_alike else True)
        with ExitStack() as owned:
            owned.callback((analysis := analyze(P, scope, Profile())).destroy)
            self._precision, matrix = precision_option(f"{prefix}amg_"), analysis.matrix
            has_cycle = self.multigrid.update(analysis, f"{prefix}amg_", reuse, 1)
            owned.pop_all()
        self._analysis: Analysis | None = analysis
        self.reordering: Reordering = analysis.reordering
        self.sign, dirichlet = matrix.sign, analysis.projector.dirichlet
        self._comm, self.failure = matrix.comm, analysis.failure
        self._identity = None if has_cycle else Diagonal("none", None, analysis)
        self._eliminated = dirichlet.eliminated
        diagonal = dirichlet.diagonal[dirichlet.rows.searchsorted(dirichlet.eliminated)]
        self._around = matrix.A.getLocalSize()[0], dirichlet.eliminated, diagonal

    def accepts(self, P: Mat) -> bool:
        """Whether P is the same Mat, and has only been assembled again."""
        state = state_of(P)
        is_same = P.handle == self._handle and state[1:] == self._state[1:] and self._digests is not None
        if is_same := everywhere(self._comm, is_same and digests(P) == self._digests):
            self._state = state
        return is_same

    def lend(self, A: Mat, scope: Scope, reference: ReferenceProduct) -> Analysis | None:
        """The analysis, if it is the one that A, as it is now, would get. Return it by `take_back`."""
        analysis = self._analysis
        if analysis is None or A.handle != self._P.handle or scope.symmetry_only or scope.product != "auto":
            return None
        matrix = analysis.matrix
        fits = (
            state_of(A) == self._state
            and scope.kernel in ("auto", matrix.kernels.name)
            and (scope.may_partition or not self.reordering.is_partition)
            and ((scope.detect_null_space and scope.may_leak) or not analysis.projector.found.dimension)
            and matrix.columns is matrix.vectors.plain  # or the solver knows better which Vecs to use
        )
        if not (everywhere(matrix.comm, fits) and matrix.has_copy_of(self.reordering.of_product(reference))):
            return None
        self._analysis = None
        return analysis

    def take_back(self, analysis: Analysis) -> None:
        self._analysis = analysis
        if self._is_destroyed:
            self.destroy()

    def _cycle(self, precision: str) -> Preconditioner:
        return self._identity or self.multigrid.cycle(precision)

    def for_solver(self, analysis: Analysis) -> Preconditioner:
        """For blocks in the order of this analysis. The cycle itself, if that fits."""
        cycle, is_in_order = self._cycle(self._precision), analysis.reordering.is_like(self.reordering)
        is_alike = is_in_order and np.array_equal(analysis.projector.dirichlet.eliminated, self._eliminated)
        if everywhere(self._comm, is_alike):
            return cycle
        return _Wrapped(cycle, None if is_in_order else self.reordering, *self._around)

    def for_petsc(self) -> Preconditioner:
        """In single precision the cycle is no fixed linear map, which GMRES and others take for granted."""
        cycle = self._cycle("double" if self._precision == "auto" else self._precision)
        return _Wrapped(cycle, self.reordering, *self._around)

    def view(self) -> list[str]:
        if self._identity:
            return ["no V-cycle, as the matrix is not definite"]
        cycles = [f"a V-cycle, {cycle.describe().application}" for cycle in self.multigrid.cycles.values()]
        return [*cycles, *table(self.multigrid.sizes)]

    def drop_analysis(self) -> None:
        """Frees the copy of the matrix, unless a solver has it."""
        if self._analysis is not None:
            self.multigrid.let_go(self._analysis)
            self._analysis.destroy()
            self._P.destroy()
        self._analysis = None

    def destroy(self) -> None:
        self._is_destroyed = True
        self.drop_analysis()


class _Wrapped(Preconditioner):
    """A cycle for a caller who has another order of rows, or does not leave out its Dirichlet rows."""

    def __init__(
        self,
        cycle: Preconditioner,
        reordering: Reordering | None,
        rows: int,
        eliminated: Array,
        diagonal: Array,
    ) -> None:
        self._cycle, self._reordering, self._rows, self.traits = cycle, reordering, rows, cycle.traits
        self._eliminated, self._diagonal = eliminated, diagonal

    def describe(self) -> Description:
        return self._cycle.describe()

    def apply(self, W: Block, Z: Block) -> None:
        source, target = W, Z
        if self._reordering:
            source, target = (Block(np.empty((self._rows, W.width), W.array.dtype, order="F")) for _ in "WZ")
            self._reordering.forward(W.array, source.array)
        self._cycle.apply(source, target)
        target.array[self._eliminated] = source.array[self._eliminated] / self._diagonal
        if self._reordering:
            self._reordering.back(target.array, Z.array)
