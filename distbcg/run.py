"""One Krylov space for one group of columns: the loop that all methods share, and its check at exit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._runtime import Array
from ._small import EPS
from .blocks import extended
from .blocks.block import Iterate
from .blocks.lockstep import Interrupted, Task
from .blocks.space import Space
from .bounds.mu import EstimatedMu, GivenMu
from .bounds.tracker import Disproved, Reading, Tracker
from .methods.base import Method, Work
from .methods.dubrulle import DubrulleBCG
from .reason import Failure, Reason
from .residual import Check, System
from .stopping import Stopping


class MuDisproved(Exception):
    """Raised on all ranks alike. Every bound that rests on the given μ is void."""


class Verdict(NamedTuple):
    """The checked state of the current iterate, in scaled units."""

    lower: Array
    upper: Array
    residual: Array
    passed: Array


def read(space: Space, method: Method, tracker: Tracker) -> Task[Reading]:
    step = yield from method.measure()
    with space.profile.bounds:
        reading = space.agree(tracker.push(step))
    if not isinstance(reading, Reading) and not method.reliable:
        raise Failure(Reason.BREAKDOWN)
    if isinstance(reading, Disproved):
        raise MuDisproved
    if isinstance(reading, Reason):
        raise Failure(reading)
    return reading


@dataclass
class Run:
    system: System
    work: Work
    method: Method
    tracker: Tracker
    stopping: Stopping
    #: Steps taken, and steps spent on the gap without moving X.
    steps: int = 0
    check_steps: int = 0
    #: Of the current iterate, or of the one before while that is being measured.
    reading: Reading | None = None
    is_current: bool = False
    slip: Array | float = 0.0
    #: A bound on the A-norm error that the gap stands for, once quadrature has given one.
    gap_error: Array | float = 0.0

    def iterate(
        self, limit: Callable[[int], Reason | None], show: Callable[[Reading], None]
    ) -> Task[Verdict]:
        """Go on until every column passes or rounding stands in the way. Limits raise `Failure`."""
        while True:
            self.reading = reading = yield from read(self.system.space, self.method, self.tracker)
            self.is_current = True
            self.stopping.observe(reading)
            if self.stopping.reached(reading):
                verdict = self.judge()
                if verdict.passed.all():
                    return verdict
                if not np.isfinite(verdict.residual).all():
                    raise Failure(Reason.NON_FINITE)
                self.stopping.share = 0.5
                if self.stopping.reached(reading):
                    return (yield from self._judge_precisely(verdict))
                yield from self.method.measure()
            if (reason := limit(self.steps)) is not None:
                raise Failure(reason)
            show(reading)
            yield from self.method.advance()
            self.steps, self.is_current = self.steps + 1, False

    def judge(self) -> Verdict:
        """Compare with the true residual: error ≤ the recurrences' bound + ‖gap‖_{M⁻¹}/√μ."""
        self.method.flush()
        if self.is_current:
            self.slip = self.system.space.agree(self.method.slip())
        return self._verdict(self._check())

    def _check(self, precise: bool = False) -> Check:
        assert self.reading is not None
        method = self.method if self.method.reliable else None
        return self.system.check(self.work, method, self.reading.natural[: self.system.m], precise)

    def _recurrence_bounds(self) -> Array:
        """Lower and upper bounds, apart from the gap. For an unreliable method, the gap is everything."""
        assert self.reading is not None
        bounds = np.array([self.reading.lower * self.is_current - self.slip, self.reading.upper + self.slip])
        bounds = bounds[:, : self.system.m]
        return bounds if self.method.reliable else np.zeros_like(bounds)

    def _verdict(self, check: Check, gap_error: Array | None = None) -> Verdict:
        reading, (lower, upper) = self.reading, self._recurrence_bounds()
        assert reading is not None
        self.stopping.energy = check.energy
        gap = check.gap + check.gap_noise
        if reading.mu is None:
            rounding = np.where(gap > 0, np.inf, 0)
        else:
            rounding = gap / np.sqrt(reading.mu)
            if gap_error is not None:
                rounding = np.minimum(rounding, gap_error + check.gap_noise / np.sqrt(reading.mu))
        # The lower bound is the error's part along the next direction, where A is not as small as μ.
        lower = lower - np.minimum(rounding, gap / np.sqrt(reading.rayleigh))
        return verdict_of(self.stopping, np.maximum(lower, 0), upper + rounding, check)

    def _judge_precisely(self, verdict: Verdict) -> Task[Verdict]:
        """‖gap‖/√μ supposes the worst, that all rounding errors lie along the lowest eigenvector."""
        space, reading = self.system.space, self.reading
        assert reading is not None
        check = self._check(precise=extended.available(space))
        verdict = self._verdict(check)
        if verdict.passed.all() or not self.stopping.on_error or reading.mu is None:
            return verdict
        rest = self._recurrence_bounds()[1] + check.gap_noise / np.sqrt(reading.mu)
        gap_error = yield from self._bound_gap(reading.mu, self.stopping.tolerance - rest, rest)
        self.gap_error = np.minimum(gap_error, check.gap / np.sqrt(reading.mu))
        return self._verdict(check, self.gap_error)

    def _bound_gap(self, mu: float, room: Array, negligible: Array) -> Task[Array]:
        """An upper bound on ‖A⁻¹g‖_A, by Gauss-Radau quadrature for the gap g. Ends this Krylov space."""
        space, work = self.system.space, self.work.columns(0, self.system.m)
        work.R.assign(work.U)
        work.R.array /= EPS
        source = GivenMu(mu) if isinstance(self.tracker.source, GivenMu) else EstimatedMu(mu)
        tracker = Tracker(source)
        known: Array = np.zeros(len(room))
        upper: Array = np.full(len(room), np.inf)
        try:
            method = DubrulleBCG(space, work, Iterate(work.U.columns(0, 0), np.zeros(0)))
            for _ in range(self.steps + 20):
                reading = yield from read(space, method, tracker)
                if reading.mu is None or reading.mu < mu:
                    # The gap has revealed a lower eigenvalue. The next run starts from this estimate.
                    self.tracker.source = source
                    raise EstimateFell
                upper = np.hypot(known, EPS * reading.upper)
                known = np.hypot(known, EPS * reading.lower)
                hopeless = (known > room) & (upper <= np.maximum(3 * known, negligible))
                if ((upper <= room) | hopeless).all():
                    break
                yield from method.advance()
                self.check_steps += 1
        except Interrupted:
            pass  # the bound so far holds, and the caller sees the request to stop
        return upper


class EstimateFell(Exception):
    """The estimate of μ was too large, so the bound that ended a run does not hold."""


def verdict_of(stopping: Stopping, lower: Array, upper: Array, check: Check) -> Verdict:
    measure = upper if stopping.on_error else check.residual + check.residual_noise
    return Verdict(
        lower, upper, check.residual, (measure <= stopping.tolerance) & (stopping.settled | (upper == 0))
    )
