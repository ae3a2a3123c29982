"""Verification: the recurrences' bounds, widened by what the true residual shows of rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.lockstep import Task
from ..bounds.estimator import ErrorEstimator, IterateBounds, RitzBelowMu
from ..methods.base import Method, Work
from ..methods.pseudo_block import strays
from ..reason import Failure, Reason
from .gap_estimator import Bracket, GapEstimator, Tail
from .mu import Mu
from .residual import LinearProblem, ResidualGap
from .residual_bound import ResidualBound
from .stopping import Stopping


class VerifiedBounds(NamedTuple):
    """The checked state of the current iterate, in scaled units."""

    lower: Array
    upper: Array
    residual: Array
    #: What the tolerance applies to: one of the last two, for the free unknowns.
    tested: Array
    passed: Array
    #: Whether `upper` holds for every μ that a regular A can have.
    for_any_mu: bool = False
    #: Whether the check has shown that no column of X is near a null vector.
    is_regular: bool = False


def verified_bounds(lower: Array, upper: Array, check: ResidualGap, stopping: Stopping) -> VerifiedBounds:
    """From bounds for the free unknowns."""
    tested = upper if stopping.on_error else check.free_residual
    # A lower bound can be sharp, but not to the last bits of x.
    lower = np.maximum(lower - check.held - 4 * EPS * np.sqrt(np.abs(check.energy)), 0)
    passed = tested <= stopping.tolerance
    return VerifiedBounds(
        lower, upper + check.held, check.residual, tested, passed, is_regular=check.is_regular
    )


class Verifier:
    """error ≤ the recurrences' bound + ‖gap‖_{M⁻¹}/√μ, for the iterates of one Krylov space."""

    def __init__(self, system: LinearProblem, work: Work, stopping: Stopping, mu: Mu) -> None:
        self._system, self._work, self._stopping, self._mu = system, work.columns(0, system.m), stopping, mu
        self._orthogonality_error: Array | float = 0.0
        self._last: ResidualGap | None = None
        self.gap_estimator = GapEstimator(system.ops, self._work)
        #: A bound on the A-norm error that the gap stands for, once quadrature has given one.
        self.gap_error: Array | float = 0.0

    def verify(self, method: Method, bounds: IterateBounds, is_current: bool = True) -> VerifiedBounds:
        """`bounds` may be that of the iterate before: its upper bound holds still."""
        method.flush()
        if is_current:
            self._orthogonality_error = self._system.ops.agree(method.orthogonality_error())
        else:
            bounds = bounds._replace(lower=0 * bounds.lower)
        return self._widen(method, bounds, self._check(method))

    def verify_precisely(
        self, method: Method, bounds: IterateBounds, budget: int
    ) -> Task[VerifiedBounds | RitzBelowMu]:
        """‖gap‖/√μ supposes the worst, that all rounding errors lie along the lowest eigenvector.

        Follows `verify`, and ends the Krylov space.
        """
        if strays(method):  # X's part along the null space has cost digits that a block keeps
            raise Failure(Reason.BREAKDOWN)
        was_precise, mu = self._system.is_precise, bounds.mu
        self._system.want_precision()
        check = self._last if self._last and was_precise == self._system.is_precise else self._check(method)
        verified = self._widen(method, bounds, check)
        if verified.passed.all() or not self._stopping.on_error or mu is None:
            return verified
        rest = self._recurrence_bounds(method, bounds)[1] + check.gap_noise / np.sqrt(mu)
        room = self._stopping.tolerance - rest
        bracket = yield from self._bound_gap(replace(self._mu, value=mu), room, rest, budget)
        if isinstance(bracket, RitzBelowMu):
            return bracket
        self.gap_error = np.minimum(bracket.upper, check.gap / np.sqrt(mu))
        return self._widen(method, bounds, check, self.gap_error)

    def verify_alone(self, mu: float | None, bounds_hold: bool) -> VerifiedBounds:
        """From the true residual, without the recurrences."""
        check = self._check(None)
        exact = (check.free_residual == 0) & (check.gap + check.gap_noise == 0)
        nothing, unknown = np.zeros(self._system.m), np.where(exact, 0, np.inf)
        if not bounds_hold:
            return VerifiedBounds(nothing, unknown + check.held, check.residual, unknown, exact)
        upper = unknown if mu is None else (check.gap + check.gap_noise) / np.sqrt(mu)
        return verified_bounds(nothing, upper, check, self._stopping)

    def verify_for_any_mu(self, residual_bound: ResidualBound, estimator: ErrorEstimator) -> VerifiedBounds:
        """From the true residual. The Krylov space can go on."""
        self._system.want_precision()
        check = self._check(None)
        upper = residual_bound.errors(self._work.T, check, estimator)
        return verified_bounds(0 * upper, upper, check, self._stopping)._replace(for_any_mu=True)

    def sharpen_for_any_mu(self, tail: Tail, budget: int) -> Task[VerifiedBounds]:
        """Follows `verify_for_any_mu`, and ends the Krylov space."""
        check, room = self._last, self._stopping.tolerance
        assert check is not None
        bracket = yield from self._bound_gap(Mu("none"), room, 0 * room, budget, tail)
        assert isinstance(bracket, Bracket)
        return verified_bounds(*bracket, check, self._stopping)._replace(for_any_mu=True)

    def _bound_gap(
        self, mu: Mu, room: Array, negligible: Array, budget: int, tail: Tail | None = None
    ) -> Task[Bracket | RitzBelowMu]:
        """By quadrature, for the gap that the last check has left."""
        self._work.U.assign(self._work.T)
        return self.gap_estimator.bound(mu, room, negligible, budget, tail)

    def _check(self, method: Method | None) -> ResidualGap:
        self._last = check = self._system.check(self._work, method if method and method.reliable else None)
        self._stopping.correct(check.energy)
        return check

    def _recurrence_bounds(self, method: Method, bounds: IterateBounds) -> Array:
        """Lower and upper bounds, apart from the gap. For an unreliable method, the gap is everything."""
        both = np.array([bounds.lower - self._orthogonality_error, bounds.upper + self._orthogonality_error])[
            :, : self._system.m
        ]
        return both if method.reliable else np.zeros_like(both)

    def _widen(
        self, method: Method, bounds: IterateBounds, check: ResidualGap, gap_error: Array | None = None
    ) -> VerifiedBounds:
        lower, upper = self._recurrence_bounds(method, bounds)
        gap = check.gap + check.gap_noise
        if bounds.mu is None:
            rounding = np.where(gap > 0, np.inf, 0)
        else:
            rounding = gap / np.sqrt(bounds.mu)
            if gap_error is not None:
                rounding = np.minimum(rounding, gap_error + check.gap_noise / np.sqrt(bounds.mu))
        # The lower bound is the error's part along the next direction, where A is not as small as μ.
        lower = lower - np.minimum(rounding, gap / np.sqrt(bounds.rayleigh))
        return verified_bounds(lower, upper + rounding, check, self._stopping)
