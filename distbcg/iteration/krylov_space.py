"""One Krylov space for one group of columns: the loop that all methods share."""

from __future__ import annotations

import numpy as np

from ..blocks.block import Iterate
from ..blocks.lockstep import Task
from ..bounds.tracker import Reading, Tracker
from ..methods.base import Method, Work
from ..methods.choice import start_method
from ..options import Options
from ..reason import Failure, Reason, is_definite
from ..trust.exit_check import ExitCheck, Refuted, Verdict, read
from ..trust.mu import Mu
from ..trust.probe import add_probe
from ..trust.residual import System
from ..trust.stopping import Stopping
from .ending import Checked, Ending
from .monitoring import Monitoring


class KrylovSpace:
    """Starts from the true residual of X, which is iterate `first`. A spare work column is the probe's."""

    def __init__(
        self, system: System, work: Work, options: Options, mu: Mu, first: int, keep_steps: bool
    ) -> None:
        self._system, self._work, self._options, self._mu = system, work, options, mu
        self._has_probe = work.R.width > system.m
        b_norm, energy = system.start(work)
        self.stopping = Stopping(options, system.scale, b_norm, energy, self._has_probe)
        self.tracker = Tracker(mu.node(), keep_steps)
        self.check = ExitCheck(system, work, self.stopping, mu)
        self.first, self.steps = first, 0
        self.method: Method | None = None
        self._reading: Reading | None = None

    def run(self, monitoring: Monitoring, defect: Reason | None) -> Task[Ending]:
        """The only place where a `Failure` of the iteration is caught."""
        if defect is not None:
            return self._after(defect)
        try:
            return (yield from self._iterate(monitoring))
        except Failure as failure:
            return self._after(failure.reason)

    def _iterate(self, monitoring: Monitoring) -> Task[Ending]:
        system, work, stopping = self._system, self._work, self.stopping
        if self._has_probe:
            add_probe(system.space, work.columns(system.m, system.m + 1))
        self.method = method = start_method(
            self._options, system.space, work, Iterate(system.X, system.scale)
        )
        while True:
            reading = yield from read(system, method, self.tracker)
            if isinstance(reading, Refuted):
                return reading
            self._reading = reading
            stopping.observe(reading)
            if stopping.reached(reading) and (outcome := (yield from self._try_to_end(method, reading))):
                return outcome if isinstance(outcome, Refuted) else Checked(outcome, monitoring.stop)
            if (limit := monitoring.limit(self.first + self.steps)) is not None:
                return self._after(limit)
            figures = np.array([reading.lower, reading.upper, reading.residual])[:, : system.m]
            rows = np.vstack([figures, stopping.tolerance]) * system.scale
            monitoring.post(system.columns, self.first + self.steps, rows, reading.mu)
            yield from method.advance()
            self.steps += 1

    def _try_to_end(self, method: Method, reading: Reading) -> Task[Verdict | Refuted | None]:
        """None if more steps can make room for the rounding that the check has found."""
        verdict = self.check.judge(method, reading)
        if verdict.passed.all():
            return verdict
        if not np.isfinite(verdict.residual).all():
            raise Failure(Reason.NON_FINITE)
        self.stopping.leave_room()
        if self.stopping.reached(reading):
            return (yield from self.check.judge_precisely(method, reading, self.steps + 20))
        yield from method.measure()  # the check has overwritten T
        return None

    def _after(self, obstacle: Reason) -> Checked:
        """What can still be said of X."""
        method, reading = self.method, self._reading
        self.flush()
        if self._system.discard_overflow() and is_definite(obstacle):
            obstacle = Reason.NON_FINITE
        if method is None or reading is None or not is_definite(obstacle):
            return Checked(self.check.judge_alone(self._mu.value, is_definite(obstacle)), obstacle)
        if len(self.tracker.gauss) > self.steps:
            return Checked(self.check.judge(method, reading), obstacle)
        alone = self.check.judge_alone(reading.mu, True)
        stale = self.check.judge(method, reading, is_current=False)
        upper, passed = np.minimum(alone.upper, stale.upper), alone.passed | stale.passed
        return Checked(Verdict(stale.lower, upper, alone.residual, passed), obstacle)

    def flush(self) -> None:
        if self.method is not None:
            self.method.flush()
