"""The check at exit: the recurrences' bounds, widened by what the true residual shows of rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks import extended
from ..blocks.block import Iterate
from ..blocks.lockstep import Task
from ..bounds.node import FallingNode, FixedNode
from ..bounds.tracker import Reading, Tracker
from ..methods.base import Method, Work
from ..methods.dubrulle import DubrulleBCG
from ..reason import INTERRUPTIONS, Failure, Reason
from .mu import Mu
from .residual import Check, System
from .stopping import Stopping


class Verdict(NamedTuple):
    """The checked state of the current iterate, in scaled units."""

    lower: Array
    upper: Array
    residual: Array
    passed: Array


class Refuted(NamedTuple):
    """A Ritz value has turned up under μ. `node` has what is known now."""

    node: FixedNode | FallingNode | None


def read(system: System, method: Method, tracker: Tracker) -> Task[Reading | Refuted]:
    """The bounds of the method's current iterate."""
    step = yield from method.measure()
    with system.space.profile.bounds:
        reading = system.space.agree(tracker.push(step))
    if isinstance(reading, Reading):
        return reading
    if not method.reliable:
        raise Failure(Reason.BREAKDOWN)
    if isinstance(reading, Reason):
        raise Failure(reading)
    return Refuted(tracker.node)


class ExitCheck:
    """error ≤ the recurrences' bound + ‖gap‖_{M⁻¹}/√μ, for the iterates of one Krylov space."""

    def __init__(self, system: System, work: Work, stopping: Stopping, mu: Mu) -> None:
        self._system, self._work, self._stopping, self._mu = system, work, stopping, mu
        self._slip: Array | float = 0.0
        #: Steps spent on the gap, without moving X.
        self.steps = 0
        #: A bound on the A-norm error that the gap stands for, once quadrature has given one.
        self.gap_error: Array | float = 0.0

    def judge(self, method: Method, reading: Reading, is_current: bool = True) -> Verdict:
        """`reading` may be that of the iterate before: its upper bound holds still."""
        method.flush()
        if is_current:
            self._slip = self._system.space.agree(method.slip())
        else:
            reading = reading._replace(lower=0 * reading.lower)
        return self._widen(method, reading, self._check(method, reading))

    def judge_precisely(self, method: Method, reading: Reading, budget: int) -> Task[Verdict | Refuted]:
        """‖gap‖/√μ supposes the worst, that all rounding errors lie along the lowest eigenvector.

        Follows `judge`, and ends the Krylov space.
        """
        check = self._check(method, reading, precise=extended.available(self._system.space))
        verdict = self._widen(method, reading, check)
        if verdict.passed.all() or not self._stopping.on_error or reading.mu is None:
            return verdict
        rest = self._recurrence_bounds(method, reading)[1] + check.gap_noise / np.sqrt(reading.mu)
        gap_error = yield from self._bound_gap(reading.mu, self._stopping.tolerance - rest, rest, budget)
        if isinstance(gap_error, Refuted):
            return gap_error
        self.gap_error = np.minimum(gap_error, check.gap / np.sqrt(reading.mu))
        return self._widen(method, reading, check, self.gap_error)

    def judge_alone(self, mu: float | None, is_definite: bool) -> Verdict:
        """From the true residual, without the recurrences."""
        check = self._system.check(self._work, None)
        self._stopping.energy = check.energy
        exact = (check.residual == 0) & (check.residual_noise == 0)
        nothing, unknown = np.zeros(self._system.m), np.where(exact, 0, np.inf)
        if not is_definite:
            return Verdict(nothing, unknown, check.residual, exact)
        upper = unknown if mu is None else (check.gap + check.gap_noise) / np.sqrt(mu)
        return self._verdict(nothing, upper, check)

    def _check(self, method: Method, reading: Reading, precise: bool = False) -> Check:
        natural = reading.natural[: self._system.m]
        return self._system.check(self._work, method if method.reliable else None, natural, precise)

    def _recurrence_bounds(self, method: Method, reading: Reading) -> Array:
        """Lower and upper bounds, apart from the gap. For an unreliable method, the gap is everything."""
        bounds = np.array([reading.lower - self._slip, reading.upper + self._slip])[:, : self._system.m]
        return bounds if method.reliable else np.zeros_like(bounds)

    def _widen(
        self, method: Method, reading: Reading, check: Check, gap_error: Array | None = None
    ) -> Verdict:
        lower, upper = self._recurrence_bounds(method, reading)
        self._stopping.energy = check.energy
        gap = check.gap + check.gap_noise
        if reading.mu is None:
            rounding = np.where(gap > 0, np.inf, 0)
        else:
            rounding = gap / np.sqrt(reading.mu)
            if gap_error is not None:
                rounding = np.minimum(rounding, gap_error + check.gap_noise / np.sqrt(reading.mu))
        # The lower bound is the error's part along the next direction, where A is not as small as μ.
        lower = lower - np.minimum(rounding, gap / np.sqrt(reading.rayleigh))
        return self._verdict(np.maximum(lower, 0), upper + rounding, check)

    def _verdict(self, lower: Array, upper: Array, check: Check) -> Verdict:
        stopping = self._stopping
        measure = upper if stopping.on_error else check.residual + check.residual_noise
        passed = (measure <= stopping.tolerance) & (stopping.settled | (upper == 0))
        return Verdict(lower, upper, check.residual, passed)

    def _bound_gap(self, mu: float, room: Array, negligible: Array, budget: int) -> Task[Array | Refuted]:
        """An upper bound on ‖A⁻¹g‖_A, by Gauss-Radau quadrature for the gap g."""
        space, work = self._system.space, self._work.columns(0, self._system.m)
        work.R.assign(work.U)
        work.R.array /= EPS
        tracker = Tracker(replace(self._mu, value=mu).node())
        known: Array = np.zeros(len(room))
        upper: Array = np.full(len(room), np.inf)
        try:
            method = DubrulleBCG(space, work, Iterate(work.U.columns(0, 0), np.zeros(0)))
            for _ in range(budget):
                reading = yield from read(self._system, method, tracker)
                if isinstance(reading, Refuted) or reading.mu is None or reading.mu < mu:
                    return Refuted(tracker.node)
                upper = np.hypot(known, EPS * reading.upper)
                known = np.hypot(known, EPS * reading.lower)
                hopeless = (known > room) & (upper <= np.maximum(3 * known, negligible))
                if ((upper <= room) | hopeless).all():
                    break
                yield from method.advance()
                self.steps += 1
        except Failure as failure:
            if failure.reason not in INTERRUPTIONS:  # then the bound so far holds
                raise
        return upper
