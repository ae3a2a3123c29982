"""The check at exit: the recurrences' bounds, widened by what the true residual shows of rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.lockstep import Task
from ..bounds.tracker import Reading, Tracker
from ..methods.base import Method, Work
from ..methods.side_by_side import strays
from ..reason import Failure, Reason
from .floor import Floor
from .mu import Mu
from .quadrature import Bracket, Quadrature, Tail
from .reading import Refuted
from .residual import Check, System
from .stopping import Stopping


class Verdict(NamedTuple):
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


def make_verdict(lower: Array, upper: Array, check: Check, stopping: Stopping) -> Verdict:
    """From bounds for the free unknowns."""
    tested = upper if stopping.on_error else check.free_residual
    # A lower bound can be sharp, but not to the last bits of x.
    lower = np.maximum(lower - check.held - 4 * EPS * np.sqrt(np.abs(check.energy)), 0)
    passed = tested <= stopping.tolerance
    return Verdict(lower, upper + check.held, check.residual, tested, passed, is_regular=check.is_regular)


class ExitCheck:
    """error ≤ the recurrences' bound + ‖gap‖_{M⁻¹}/√μ, for the iterates of one Krylov space."""

    def __init__(self, system: System, work: Work, stopping: Stopping, mu: Mu) -> None:
        self._system, self._work, self._stopping, self._mu = system, work.columns(0, system.m), stopping, mu
        self._slip: Array | float = 0.0
        self._last: Check | None = None
        self.quadrature = Quadrature(system.space, self._work)
        #: A bound on the A-norm error that the gap stands for, once quadrature has given one.
        self.gap_error: Array | float = 0.0

    def judge(self, method: Method, reading: Reading, is_current: bool = True) -> Verdict:
        """`reading` may be that of the iterate before: its upper bound holds still."""
        method.flush()
        if is_current:
            self._slip = self._system.space.agree(method.slip())
        else:
            reading = reading._replace(lower=0 * reading.lower)
        return self._widen(method, reading, self._check(method))

    def judge_precisely(self, method: Method, reading: Reading, budget: int) -> Task[Verdict | Refuted]:
        """‖gap‖/√μ supposes the worst, that all rounding errors lie along the lowest eigenvector.

        Follows `judge`, and ends the Krylov space.
        """
        if strays(method):  # X's part along the null space has cost digits that a block keeps
            raise Failure(Reason.BREAKDOWN)
        was_precise, mu = self._system.is_precise, reading.mu
        self._system.want_precision()
        check = self._last if self._last and was_precise == self._system.is_precise else self._check(method)
        verdict = self._widen(method, reading, check)
        if verdict.passed.all() or not self._stopping.on_error or mu is None:
            return verdict
        rest = self._recurrence_bounds(method, reading)[1] + check.gap_noise / np.sqrt(mu)
        room = self._stopping.tolerance - rest
        bracket = yield from self._bound_gap(replace(self._mu, value=mu), room, rest, budget)
        if isinstance(bracket, Refuted):
            return bracket
        self.gap_error = np.minimum(bracket.upper, check.gap / np.sqrt(mu))
        return self._widen(method, reading, check, self.gap_error)

    def judge_alone(self, mu: float | None, is_definite: bool) -> Verdict:
        """From the true residual, without the recurrences."""
        check = self._check(None)
        exact = (check.free_residual == 0) & (check.gap + check.gap_noise == 0)
        nothing, unknown = np.zeros(self._system.m), np.where(exact, 0, np.inf)
        if not is_definite:
            return Verdict(nothing, unknown + check.held, check.residual, unknown, exact)
        upper = unknown if mu is None else (check.gap + check.gap_noise) / np.sqrt(mu)
        return make_verdict(nothing, upper, check, self._stopping)

    def judge_for_any_mu(self, floor: Floor, tracker: Tracker) -> Verdict:
        """From the true residual. The Krylov space can go on."""
        self._system.want_precision()
        check = self._check(None)
        upper = floor.errors(self._work.T, check, tracker)
        return make_verdict(0 * upper, upper, check, self._stopping)._replace(for_any_mu=True)

    def sharpen_for_any_mu(self, tail: Tail, budget: int) -> Task[Verdict]:
        """Follows `judge_for_any_mu`, and ends the Krylov space."""
        check, room = self._last, self._stopping.tolerance
        assert check is not None
        bracket = yield from self._bound_gap(Mu("none"), room, 0 * room, budget, tail)
        assert isinstance(bracket, Bracket)
        return make_verdict(*bracket, check, self._stopping)._replace(for_any_mu=True)

    def _bound_gap(
        self, mu: Mu, room: Array, negligible: Array, budget: int, tail: Tail | None = None
    ) -> Task[Bracket | Refuted]:
        """By quadrature, for the gap that the last check has left."""
        self._work.U.assign(self._work.T)
        return self.quadrature.bound(mu, room, negligible, budget, tail)

    def _check(self, method: Method | None) -> Check:
        self._last = check = self._system.check(self._work, method if method and method.reliable else None)
        self._stopping.correct(check.energy)
        return check

    def _recurrence_bounds(self, method: Method, reading: Reading) -> Array:
        """Lower and upper bounds, apart from the gap. For an unreliable method, the gap is everything."""
        bounds = np.array([reading.lower - self._slip, reading.upper + self._slip])[:, : self._system.m]
        return bounds if method.reliable else np.zeros_like(bounds)

    def _widen(
        self, method: Method, reading: Reading, check: Check, gap_error: Array | None = None
    ) -> Verdict:
        lower, upper = self._recurrence_bounds(method, reading)
        gap = check.gap + check.gap_noise
        if reading.mu is None:
            rounding = np.where(gap > 0, np.inf, 0)
        else:
            rounding = gap / np.sqrt(reading.mu)
            if gap_error is not None:
                rounding = np.minimum(rounding, gap_error + check.gap_noise / np.sqrt(reading.mu))
        # The lower bound is the error's part along the next direction, where A is not as small as μ.
        lower = lower - np.minimum(rounding, gap / np.sqrt(reading.rayleigh))
        return make_verdict(lower, upper + rounding, check, self._stopping)
