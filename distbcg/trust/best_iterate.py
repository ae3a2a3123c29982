"""Earlier iterates to fall back on: a solve that fails must not make X worse."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from ..blocks.block import Block
from ..methods.base import Work
from ..reason import Reason
from .residual import LinearProblem
from .verification import VerifiedBounds

# With these the A-norm may be no norm, and an X that grows for ever seems to improve.
_NO_NORM = (Reason.SINGULAR, Reason.INDEFINITE_MATRIX)


class BestIterate:
    """Holds a group's guess, and its last iterate that passed by the recurrences."""

    def __init__(self, system: LinearProblem, guess: Array | None) -> None:
        self._system = system
        aliased = guess is not None and np.may_share_memory(guess, system.X.array)
        self._guess = system.X.array.copy("F") if aliased else guess
        self._passed: Block | None = None

    @property
    def holds_an_iterate(self) -> bool:
        return self._passed is not None

    def remember(self) -> None:
        if self._passed is None:
            self._passed = self._system.X.duplicate()
        else:
            self._passed.assign(self._system.X)

    def snapshot(self) -> Snapshot:
        return Snapshot(passed=self._passed)

    def recall(self, saved: Snapshot) -> None:
        """Collective."""
        if saved.passed is not None:
            self._passed = self._system.X.duplicate()
            saved.passed(self._passed.array)

    def restore(self, work: Work, verified: VerifiedBounds, reason: Reason | None) -> VerifiedBounds:
        """Collective. Put back the columns that were better. Overwrites all work blocks."""
        wary = reason in _NO_NORM
        if self._passed is not None:
            verified = self._compare(work, self._passed.array, verified, wary, False)
        return self._compare(work, self._guess, verified, wary, self._passed is not None)

    def _compare(
        self, work: Work, earlier: Array | None, verified: VerifiedBounds, wary: bool, has_passed: bool
    ) -> VerifiedBounds:
        """The squared errors of x and y differ by (y − x)ᴴ(r_x + r_y), however small both are.

        If `wary`, X must have the smaller residual too, unless it `has_passed` and is no null vector.
        """
        system, ops = self._system, self._system.ops
        R, Y, T, U = work.columns(0, system.m).blocks
        system.want_precision()
        Y.array[...] = 0 if earlier is None else earlier
        ops.projector.apply(Y)
        system.settle(Y)
        for X, residual in ((system.X, R), (Y, U)):
            system.residual(X, residual, T)
            ops.projector.attached.remove(residual)
            system.rescale(residual)
        theirs = np.sqrt(ops.dots(U, U))
        np.subtract(Y.array, system.X.array, out=T.array)
        system.rescale(T)
        T.array[ops.projector.dirichlet.rows] = 0
        along_x, along_y = ops.dots(T, R), ops.dots(T, U)
        is_doubted = wary and (not has_passed or system.is_null(T, 1.0, along_x - along_y))
        better = ~(along_x + along_y <= 0) | (is_doubted & ~(verified.residual <= theirs))
        better &= ~verified.passed & np.isfinite(theirs)
        system.X.array[:, better] = Y.array[:, better]
        # A smaller error leaves the upper bound true.
        return verified._replace(
            lower=np.where(better, 0, verified.lower), residual=np.where(better, theirs, verified.residual)
        )
