"""What a PC of type distbcg.AMG has built. A solver that is given that PC takes it up as its own."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.collective import everywhere
from .._base.runtime import Array, Mat, PETSc
from ..analysis.analyze import Analysis, Scope, analyze
from ..analysis.reordering import Reordering
from ..blocks.block import Block
from ..blocks.preconditioner import Description, Preconditioner
from ..blocks.profile import Profile
from ..blocks.reference_product import ReferenceProduct
from .building import Builder
from .fingerprint import state_of


def prebuilt_of(pc: Any) -> Prebuilt | None:
    is_python = isinstance(pc, PETSc.PC) and pc.getType() == "python"
    found = getattr(pc.getPythonContext(), "prebuilt", None) if is_python else None
    return found if isinstance(found, Prebuilt) else None


class Prebuilt:
    """Methods are collective."""

    def __init__(self, P: Mat, prefix: str) -> None:
        """It takes over this reference to P."""
        self._P, self._state, self._is_destroyed = P, state_of(P), False
        with ExitStack() as owned:
            owned.callback(P.destroy)
            owned.callback((analysis := analyze(P, Scope(), Profile())).destroy)
            self._cycle, matrix = Builder(analysis, False, []).named("amg", prefix)[0].pc, analysis.matrix
            owned.pop_all()
        self._analysis: Analysis | None = analysis
        self.reordering, self.sign, dirichlet = analysis.reordering, matrix.sign, analysis.projector.dirichlet
        self._rows = matrix.A.getLocalSize()[0]
        self._eliminated = dirichlet.eliminated
        self._diagonal = dirichlet.diagonal[dirichlet.rows.searchsorted(dirichlet.eliminated)]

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

    def preconditioner(self, analysis: Analysis | None = None) -> Preconditioner:
        """For blocks in the order of this analysis, or else in the user's. The cycle itself, if that fits."""
        is_in_order = (
            not self.reordering if analysis is None else analysis.reordering.is_like(self.reordering)
        )
        if analysis is not None and is_in_order:
            is_alike = np.array_equal(analysis.projector.dirichlet.eliminated, self._eliminated)
            if everywhere(analysis.matrix.comm, is_alike):
                return self._cycle
        reordering = None if is_in_order else self.reordering
        return _Wrapped(self._cycle, reordering, self._rows, self._eliminated, self._diagonal)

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
