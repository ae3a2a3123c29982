"""What a PC of type distbcg.AMG has built. A solver that is given that PC takes it up as its own."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.blas import numerics
from .._base.collective import everywhere
from .._base.database import CapturedOptions
from .._base.memory import release_freed
from .._base.runtime import PC, Array, Mat, PETSc
from ..analysis.analyze import Analysis, Scope, analyze
from ..analysis.reordering import Reordering
from ..blocks import entries
from ..blocks.block import Block
from ..blocks.preconditioner import Description, Preconditioner
from ..blocks.profile import Profile
from ..blocks.reference_product import ReferenceProduct
from ..preconditioners.diagonal import Diagonal
from ..preconditioners.multigrid.cycle import Multigrid, precision_option, table
from .building import Builder
from .fingerprint import state_of


class Holder:
    """In the context of a PC. Methods are collective."""

    def __init__(self) -> None:
        self.options = CapturedOptions("amg_")
        self.prebuilt: Prebuilt | None = None

    def get(self, pc: PC) -> Prebuilt:
        """Built if need be: each PCSetFromOptions makes a new context, and PETSc does not set that up."""
        if self.prebuilt is None:
            operator, P = pc.getOperators()
            operator.destroy()
            P = _with_entries(P)
            with numerics(), self.options.applied(pc.getOptionsPrefix()):
                self.prebuilt = Prebuilt(P, pc.getOptionsPrefix() or "")
        return self.prebuilt

    def clear(self) -> None:
        if self.prebuilt is not None:
            self.prebuilt.destroy()
        self.prebuilt = None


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


def prebuilt_of(pc: Any) -> Prebuilt | None:
    is_python = isinstance(pc, PETSc.PC) and pc.getType() in ("python", "distbcg")
    holder = getattr(pc.getPythonContext(), "holder", None) if is_python else None
    return holder.get(pc) if isinstance(holder, Holder) else None


class Prebuilt:
    """Methods are collective."""

    def __init__(self, P: Mat, prefix: str) -> None:
        """It takes over this reference to P."""
        self._P, self._state, self._is_destroyed = P, state_of(P), False
        with ExitStack() as owned:
            owned.callback(P.destroy)
            owned.callback((analysis := analyze(P, Scope(), Profile())).destroy)
            self._precision, matrix = precision_option(f"{prefix}amg_"), analysis.matrix
            self._hierarchy = Builder(analysis, False, []).hierarchy(prefix)
            owned.pop_all()
        self._analysis: Analysis | None = analysis
        self.reordering, self.sign, dirichlet = analysis.reordering, matrix.sign, analysis.projector.dirichlet
        self._comm, self._kernels, self.failure = matrix.comm, matrix.kernels, analysis.failure
        self._cycles: dict[str, Preconditioner] = {}
        if self._hierarchy is None:
            self._cycles = dict.fromkeys(("double", self._precision), Diagonal("none", None, analysis))
        self._eliminated = dirichlet.eliminated
        diagonal = dirichlet.diagonal[dirichlet.rows.searchsorted(dirichlet.eliminated)]
        self._around = matrix.A.getLocalSize()[0], dirichlet.eliminated, diagonal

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
            and (scope.detect_null_space or not analysis.projector.found.dimension)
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
        if precision not in self._cycles:
            assert self._hierarchy is not None
            self._cycles[precision] = Multigrid(self._comm, self._hierarchy, self._kernels, precision)
            release_freed()
        return self._cycles[precision]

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
        cycles = [f"a V-cycle, {cycle.describe().application}" for cycle in self._cycles.values()]
        return (
            ["no V-cycle, as the matrix is not definite"]
            if self._hierarchy is None
            else [*cycles, *table(self._hierarchy.sizes)]
        )

    def drop_analysis(self) -> None:
        """Frees the copy of the matrix, unless a solver has it."""
        if self._analysis is not None:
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
