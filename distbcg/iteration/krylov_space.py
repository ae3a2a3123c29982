"""One Krylov space for one group of columns: the loop that all methods share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.random import fill_uniform
from .._base.snapshot import Snapshot
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Task
from ..bounds.tracker import Reading, Tracker
from ..methods.base import Method, Work
from ..methods.choice import start_method
from ..options import Options
from ..reason import INTERRUPTIONS, MAY_BE_ROUNDING, Failure, Reason, is_definite
from ..trust.exit_check import ExitCheck, Verdict
from ..trust.fallback import Fallback
from ..trust.floor import Floor
from ..trust.last_step import LastStep
from ..trust.mu import Mu
from ..trust.probe import Probe
from ..trust.reading import Refuted, read
from ..trust.residual import Start, System
from ..trust.stopping import Stopping
from .ending import Checked, Ending, Outgrown
from .monitoring import Monitoring
from .pauses import Pauses


class Plan(NamedTuple):
    """How one Krylov space is to run."""

    mu: Mu
    first: int  # the number of the iterate that X is
    probe_risk: float | None  # this group's share of the risk, if μ has to be guarded
    may_skip_probe: bool
    careful: bool  # A and M have proved sound, so a breakdown is rounding; multiply in double-double
    keep_steps: bool
    apart: bool  # the columns go side by side

    def snapshot(self) -> Snapshot:
        names = "first", "probe_risk", "may_skip_probe", "careful", "apart"
        return {"mu": self.mu.snapshot(), **{name: getattr(self, name) for name in names}}

    @classmethod
    def restored(cls, saved: Snapshot) -> Plan:
        return cls(**{**saved, "mu": Mu(**saved["mu"]), "keep_steps": False})


class KrylovSpace:
    """Starts from the true residual of X, or where a `saved` one was. A spare work column is the probe's."""

    def __init__(
        self,
        system: System,
        work: Work,
        options: Options,
        plan: Plan,
        fallback: Fallback,
        saved: Snapshot | None,
    ) -> None:
        self._system, self._work, self._options, self._fallback = system, work, options, fallback
        self.plan, space = plan, system.space
        start = system.start(work) if saved is None else _start_again(system, work, saved)
        self.stopping = Stopping(options, start, space.algebra)
        self.tracker = Tracker(plan.mu.node(space.algebra), space.algebra, plan.keep_steps)
        self.check = ExitCheck(system, work, self.stopping, plan.mu)
        self.steps = 0
        self.method: Method | None = None
        self._reading: Reading | None = None
        self._probe: Probe | None = None
        self._floor: Floor | None = None
        # Without a spare column the block spans the whole space, and its Ritz values are the eigenvalues.
        if plan.probe_risk is not None and work.R.width > system.m:
            column = work.R.columns(system.m, system.m + 1)
            self._probe = Probe(space, column, plan.probe_risk, options.seed, system.columns.start)
            self._floor = Floor(space) if plan.may_skip_probe and self.stopping.on_error else None
        self._saved = saved
        self._is_resting = False
        #: The method's snapshot, while a quadrature has its work blocks.
        self._held: Snapshot | None = None
        self._pauses: Pauses | None = None
        self.is_checking = False
        if saved is not None:
            self._restore(saved)

    @property
    def is_at_rest(self) -> bool:
        return self._is_resting or self.is_checking

    def snapshot(self) -> Snapshot | None:
        """At rest. None if the method is not worth saving."""
        assert self.method is not None and self._reading is not None
        if (method := self._held if self.is_checking else self.method.snapshot()) is None:
            return None
        return {
            "plan": self.plan.snapshot(),
            "steps": self.steps,
            "width": self._work.R.width,
            "scale": self._system.scale,
            "method": method,
            "tracker": self.tracker.snapshot(),
            "stopping": self.stopping.snapshot(),
            "fallback": self._fallback.snapshot(),
            "reading": self._reading._asdict(),
            "probe": self._probe and self._probe.snapshot(),
            "has_floor": self._floor is not None,
        }

    def _restore(self, saved: Snapshot) -> None:
        self.steps = saved["steps"]
        self.tracker.restore(saved["tracker"])
        self.stopping.restore(saved["stopping"])
        self._fallback.recall(saved["fallback"])
        self._probe = saved["probe"] and self._probe
        if self._probe is not None:
            self._probe.restore(saved["probe"])
        self._floor = self._floor if saved["has_floor"] else None

    @property
    def risk(self) -> float:
        """The chance that μ, as it is now, is too large."""
        is_guarded = self.plan.probe_risk is not None and self._probe is None and self._reading is not None
        return self._options.risk if is_guarded else self.plan.mu.risk

    def run(self, monitoring: Monitoring, defect: Reason | None) -> Task[Ending]:
        """The only place where a `Failure` of the iteration is caught."""
        if defect is not None or not self.stopping.is_consistent:
            return self._after(defect or Reason.SINGULAR)
        try:
            return (yield from self._iterate(monitoring))
        except Failure as failure:
            if self.plan.apart and failure.reason not in INTERRUPTIONS:
                return Outgrown()
            is_rounding = self.plan.careful and failure.reason in MAY_BE_ROUNDING
            return self._after(Reason.ATTAINABLE_ACCURACY if is_rounding else failure.reason)

    def _iterate(self, monitoring: Monitoring) -> Task[Ending]:
        system, space, stopping, plan = self._system, self._system.space, self.stopping, self.plan
        X = Iterate(system.X, system.scale)
        self.method = method = start_method(
            self._options, space, self._work, X, plan.careful and space.matrix.is_readable, plan.apart
        )
        self._pauses = pauses = monitoring.pauses
        reached, last_step = False, LastStep(system, self._work, stopping, self.tracker)
        # Kept coefficients, and a stop on an estimate that nothing guards, need the last iterate's own step.
        is_unguarded = stopping.on_error and plan.mu.risk == 1 and plan.probe_risk is None
        may_leap = method.can_leap and not (plan.keep_steps or is_unguarded)
        while True:
            if self._saved is not None:
                reading = yield from self._take_up(method, self._saved)
                reached = stopping.reached(reading)
                reached_before = self._fallback.holds_an_iterate
            elif isinstance(found := (yield from read(space, method, self.tracker)), Refuted):
                return found
            else:
                self._reading = reading = found
                reached, reached_before = stopping.observe(reading), reached
                if self._probe and self._probe.has_settled(method, self.tracker, self.steps, reached):
                    self._probe = None
            if pauses is not None and pauses.is_due(plan.first + self.steps):
                self._is_resting = True
                yield from pauses.rest(plan.first + self.steps)
                self._is_resting = False
            if reached:
                attempt = self._try_to_end if self._probe is None else self._try_without_probe
                if outcome := (yield from attempt(method, reading)):
                    return outcome if isinstance(outcome, Refuted) else Checked(outcome, monitoring.stop)
                if self.steps and not reached_before:
                    method.flush()
                    self._fallback.remember()
            if (limit := monitoring.limit(plan.first + self.steps)) is not None:
                return self._after(limit)
            figures = reading.lower, reading.upper, reading.residual, stopping.tolerance
            monitoring.post(
                system.columns, plan.first + self.steps, figures, reading.mu, self.risk, system.scale
            )
            is_worth_trying = may_leap and self._probe is None and last_step.is_promising(method, reading)
            if is_worth_trying and (verdict := (yield from last_step.take(method, reading))):
                self.steps += 1
                return Checked(verdict, monitoring.stop)
            yield from method.advance()
            self.steps += 1

    def _take_up(self, method: Method, saved: Snapshot) -> Task[Reading]:
        """The tracker, the stopping rule and the probe have seen this iterate already."""
        self._saved = None
        yield from method.restore(saved["method"])
        self._reading = Reading(**saved["reading"])
        return self._reading

    def _hold(self, method: Method) -> None:
        """Before a quadrature. A job that ends in it leaves the whole check to the next."""
        self.is_checking = True
        if self._pauses is not None and not self._pauses.are_over and (saved := method.snapshot()):
            saved.pop("T", None)  # the check has overwritten it
            self._held = {key: v.duplicate() if isinstance(v, Block) else v for key, v in saved.items()}

    def _try_to_end(self, method: Method, reading: Reading) -> Task[Verdict | Refuted | None]:
        """None if more steps can make room for the rounding that the check has found."""
        verdict = self.check.judge(method, reading)
        if verdict.passed.all():
            return verdict
        if not np.isfinite(verdict.residual).all():
            raise Failure(Reason.NON_FINITE)
        self.stopping.leave_room()
        if self.stopping.reached(reading):
            self._hold(method)
            return (yield from self.check.judge_precisely(method, reading, self._budget))
        yield from method.measure()  # the check has overwritten T
        return None

    def _try_without_probe(self, method: Method, reading: Reading) -> Task[Verdict | None]:
        """None unless the residual is so small that μ does not matter."""
        floor = self._floor
        if floor is None or not floor.is_within(method, self.tracker, self.stopping.tolerance, self.steps):
            return None
        method.flush()
        verdict = self.check.judge_for_any_mu(floor, self.tracker)
        if verdict.passed.all():
            return verdict
        if floor.can_sharpen:
            self._hold(method)
            return (yield from self.check.sharpen_for_any_mu(floor.tail, self._budget))
        self._floor = None
        yield from method.measure()
        return None

    @property
    def _budget(self) -> int:
        """The most steps for a quadrature. It stops sooner when it has its answer."""
        return max(self._options.iteration_limit(self._system.space.size), 20)

    def finds_x_null(self, verdict: Verdict) -> bool:
        """After a check. A preconditioner can hide that A is singular, but then X is nearly a null vector."""
        system = self._system
        return not verdict.is_regular and bool(
            system.is_null(system.X, system.scale, self.stopping.energy).any()
        )

    def called_singular(self) -> Checked:
        return self._after(Reason.SINGULAR)

    def _after(self, obstacle: Reason) -> Checked:
        self.flush()
        if self._system.discard_overflow() and is_definite(obstacle):
            obstacle = Reason.NON_FINITE
        verdict = self._salvage(is_definite(obstacle))
        if self._probe is not None:
            verdict = verdict._replace(passed=verdict.passed & (verdict.tested == 0))
        return Checked(verdict, obstacle)

    def _salvage(self, definite: bool) -> Verdict:
        """What can still be said of X."""
        method, reading = self.method, self._reading
        if method is None or reading is None or not definite:
            return self.check.judge_alone(self.plan.mu.value, definite)
        if len(self.tracker.gauss) > self.steps:
            return self.check.judge(method, reading)
        alone = self.check.judge_alone(reading.mu, True)
        stale = self.check.judge(method, reading, is_current=False)
        upper, tested = np.minimum(alone.upper, stale.upper), np.minimum(alone.tested, stale.tested)
        return Verdict(stale.lower, upper, alone.residual, tested, alone.passed | stale.passed)

    def flush(self) -> None:
        if self.method is not None:
            self.method.flush()


def _start_again(system: System, work: Work, saved: Snapshot) -> Start:
    """X must stay as it is. The method starts from any sound R, and then takes its saved blocks."""
    fill_uniform(work.R.array, system.space.matrix.numbers)
    system.space.project(work.R)
    system.scale, nothing = saved["scale"], np.zeros(system.m)
    return Start(system.scale, nothing, nothing, nothing)
