"""One Krylov space for one group of columns: the loop that all methods share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.random import fill_uniform
from .._base.snapshot import Snapshot
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Task
from ..bounds.estimator import ErrorEstimator, IterateBounds, RitzBelowMu
from ..methods.base import Method, Work
from ..methods.choice import start_method
from ..methods.pseudo_block import SlowConvergence
from ..options import Options
from ..reason import INTERRUPTIONS, MAY_BE_ROUNDING, Failure, Reason, bounds_hold
from ..trust.best_iterate import BestIterate
from ..trust.iterate_bounds import evaluate_bounds
from ..trust.last_step import LastStep
from ..trust.mu import Mu
from ..trust.probe import Probe
from ..trust.residual import LinearProblem, Start
from ..trust.residual_bound import ResidualBound
from ..trust.stopping import Stopping
from ..trust.verification import VerifiedBounds, Verifier
from . import forecast
from .barrier import CheckpointBarrier
from .monitoring import Monitoring


class RunResult(NamedTuple):
    verified: VerifiedBounds
    #: What kept the iteration from going on, unless that was rounding or nothing.
    failure: Reason | None


class SwitchToBlock(NamedTuple):
    """Pseudo-block CG has failed, or was slow."""

    was_slow: bool


Ending = RunResult | RitzBelowMu | SwitchToBlock


class RunSettings(NamedTuple):
    """How one Krylov space is to run."""

    mu: Mu
    first: int  # the number of the iterate that X is
    probe_risk: float | None  # this group's share of the risk, if μ has to be guarded
    may_skip_probe: bool
    extended_precision: bool  # A and M have proved sound, so a breakdown is rounding
    pseudo_block: bool
    keep_steps: bool = False


class KrylovRun:
    """Starts from the true residual of X, or where a `saved` one was. A spare work column is the probe's."""

    def __init__(
        self,
        system: LinearProblem,
        work: Work,
        options: Options,
        settings: RunSettings,
        best: BestIterate,
        saved: Snapshot | None,
    ) -> None:
        self._system, self._work, self._options, self._best = system, work, options, best
        self.settings, ops = settings, system.ops
        start = system.start(work) if saved is None else _start_again(system, work, saved)
        self.stopping = Stopping(options, start, ops.algebra)
        self.estimator = ErrorEstimator(settings.mu.node(ops.algebra), ops.algebra, settings.keep_steps)
        self.verifier = Verifier(system, work, self.stopping, settings.mu)
        self.steps = 0
        self.method: Method | None = None
        self._bounds: IterateBounds | None = None
        self._probe: Probe | None = None
        self._residual_bound: ResidualBound | None = None
        # Without a spare column the block spans the whole space, and its Ritz values are the eigenvalues.
        if settings.probe_risk is not None and work.R.width > system.m:
            column = work.R.columns(system.m, system.m + 1)
            self._probe = Probe(ops, column, settings.probe_risk, options.seed, system.columns.start)
            self._residual_bound = (
                ResidualBound(ops) if settings.may_skip_probe and self.stopping.on_error else None
            )
        self._saved = saved
        self._is_waiting = False
        #: The method's snapshot, while the gap estimator has its work blocks.
        self._held: Snapshot | None = None
        self._barrier: CheckpointBarrier | None = None
        self.is_verifying = False
        if saved is not None:
            self._restore(saved)

    @property
    def is_at_step_boundary(self) -> bool:
        return self._is_waiting or self.is_verifying

    def snapshot(self) -> Snapshot | None:
        """At a step boundary. None if the method is not worth saving."""
        assert self.method is not None and self._bounds is not None
        if (method := self._held if self.is_verifying else self.method.snapshot()) is None:
            return None
        return Snapshot(
            settings=self.settings,
            steps=self.steps,
            width=self._work.R.width,
            scale=self._system.scale,
            method=method,
            estimator=self.estimator.snapshot(),
            stopping=self.stopping.snapshot(),
            best=self._best.snapshot(),
            bounds=self._bounds,
            probe=self._probe and self._probe.snapshot(),
            has_residual_bound=self._residual_bound is not None,
        )

    def _restore(self, saved: Snapshot) -> None:
        self.steps = saved.steps
        self.estimator.restore(saved.estimator)
        self.stopping.restore(saved.stopping)
        self._best.recall(saved.best)
        self._probe = saved.probe and self._probe
        if self._probe is not None:
            self._probe.restore(saved.probe)
        self._residual_bound = self._residual_bound if saved.has_residual_bound else None

    @property
    def risk(self) -> float:
        """The chance that μ, as it is now, is too large."""
        is_guarded = self.settings.probe_risk is not None and self._probe is None and self._bounds is not None
        return self._options.risk if is_guarded else self.settings.mu.risk

    def run(self, monitoring: Monitoring, failure: Reason | None) -> Task[Ending]:
        """The only place where a `Failure` of the iteration is caught."""
        if failure is not None or self.stopping.is_inconsistent.any():
            return self._after(failure or Reason.SINGULAR)
        try:
            return (yield from self._iterate(monitoring))
        except Failure as error:
            if self.settings.pseudo_block and error.reason not in INTERRUPTIONS:
                return SwitchToBlock(isinstance(error, SlowConvergence))
            is_rounding = self.settings.extended_precision and error.reason in MAY_BE_ROUNDING
            return self._after(Reason.ATTAINABLE_ACCURACY if is_rounding else error.reason)

    def _iterate(self, monitoring: Monitoring) -> Task[Ending]:
        system, ops, stopping, settings = self._system, self._system.ops, self.stopping, self.settings
        X = Iterate(system.X, system.scale)
        self.method = method = start_method(
            self._options,
            ops,
            self._work,
            X,
            settings.extended_precision and ops.matrix.is_readable,
            settings.pseudo_block,
        )
        self._barrier = barrier = monitoring.barrier
        is_guarded = settings.probe_risk is not None or 0 < settings.mu.risk < 1
        reached, last_step = False, LastStep(system, self._work, stopping, self.estimator, is_guarded)
        # Kept coefficients, and a stop on an estimate that nothing guards, need the last iterate's own step.
        is_unguarded = stopping.on_error and settings.mu.risk == 1 and settings.probe_risk is None
        may_end_early = method.has_solution_update and not (settings.keep_steps or is_unguarded)
        while True:
            if self._saved is not None:
                bounds = yield from self._take_up(method, self._saved)
                reached = stopping.reached(bounds)
                reached_before = self._best.holds_an_iterate
            elif isinstance(found := (yield from evaluate_bounds(ops, method, self.estimator)), RitzBelowMu):
                return found
            else:
                self._bounds = bounds = found
                reached, reached_before = stopping.observe(bounds), reached
                if self._probe and self._probe.has_settled(method, self.estimator, self.steps, reached):
                    self._probe = None
            if monitoring.gives_up and forecast.is_due(self.steps):
                left = forecast.iterations_left(self.estimator.gauss, stopping.excess(bounds))
                monitoring.forecast(settings.first + self.steps, ops.comm.bcast(left))
            if barrier is not None and barrier.is_due(settings.first + self.steps):
                self._is_waiting = True
                yield from barrier.wait(settings.first + self.steps)
                self._is_waiting = False
            if reached:
                attempt = self._try_to_end if self._probe is None else self._try_without_probe
                if outcome := (yield from attempt(method, bounds)):
                    return (
                        outcome if isinstance(outcome, RitzBelowMu) else RunResult(outcome, monitoring.stop)
                    )
                if self.steps and not reached_before:
                    method.flush()
                    self._best.remember()
            if (limit := monitoring.limit(settings.first + self.steps)) is not None:
                return self._after(limit)
            latest = bounds.lower, bounds.upper, bounds.residual, stopping.tolerance
            monitoring.post(
                system.columns, settings.first + self.steps, latest, bounds.mu, self.risk, system.scale
            )
            is_worth_trying = may_end_early and self._probe is None and last_step.is_promising(method, bounds)
            if is_worth_trying and (verified := (yield from last_step.take(method, bounds))):
                self.steps += 1
                return RunResult(verified, monitoring.stop)
            yield from method.advance()
            self.steps += 1

    def _take_up(self, method: Method, saved: Snapshot) -> Task[IterateBounds]:
        """The estimator, the stopping rule and the probe have seen this iterate already."""
        self._saved = None
        yield from method.restore(saved.method)
        self._bounds = saved.bounds
        return saved.bounds

    def _hold(self, method: Method) -> None:
        """Before the gap estimator runs. A job that ends in it leaves all verification to the next."""
        self.is_verifying = True
        if self._barrier is not None and not self._barrier.are_over and (saved := method.snapshot()):
            copies = {name: v.duplicate() for name, v in vars(saved).items() if isinstance(v, Block)}
            self._held = saved.replace(**copies | {"T": None})  # verification has overwritten T

    def _try_to_end(self, method: Method, bounds: IterateBounds) -> Task[VerifiedBounds | RitzBelowMu | None]:
        """None if more steps can make room for the rounding that verification has found."""
        verified = self.verifier.verify(method, bounds)
        if verified.passed.all():
            return verified
        if not np.isfinite(verified.residual).all():
            raise Failure(Reason.NON_FINITE)
        self.stopping.leave_room()
        if self.stopping.reached(bounds):
            self._hold(method)
            return (yield from self.verifier.verify_precisely(method, bounds, self._budget))
        yield from method.measure()  # verification has overwritten T
        return None

    def _try_without_probe(self, method: Method, bounds: IterateBounds) -> Task[VerifiedBounds | None]:
        """None unless the residual is so small that μ does not matter."""
        residual_bound = self._residual_bound
        if residual_bound is None or not residual_bound.is_within(
            method, self.estimator, self.stopping.tolerance, self.steps
        ):
            return None
        method.flush()
        verified = self.verifier.verify_for_any_mu(residual_bound, self.estimator)
        if verified.passed.all():
            return verified
        if residual_bound.can_sharpen:
            self._hold(method)
            return (yield from self.verifier.sharpen_for_any_mu(residual_bound.tail, self._budget))
        self._residual_bound = None
        yield from method.measure()
        return None

    @property
    def _budget(self) -> int:
        """The most steps for the gap estimator. It stops sooner when it has its answer."""
        return max(self._options.iteration_limit(self._system.ops.size), 20)

    def unless_singular(self, ending: RunResult) -> RunResult:
        """A preconditioner can hide that A is singular, but then X is nearly a null vector."""
        system, (verified, failure) = self._system, ending
        may_be_null = failure in (None, Reason.ATTAINABLE_ACCURACY) and not verified.is_regular
        if may_be_null and system.is_null(system.X, system.scale, self.stopping.energy).any():
            return self._after(Reason.SINGULAR)
        return ending

    def _after(self, failure: Reason) -> RunResult:
        self.flush()
        if self._system.discard_overflow() and bounds_hold(failure):
            failure = Reason.NON_FINITE
        verified = self._salvage(bounds_hold(failure))
        if self._probe is not None:
            verified = verified._replace(passed=verified.passed & (verified.tested == 0))
        return RunResult(verified, failure)

    def _salvage(self, definite: bool) -> VerifiedBounds:
        """What can still be said of X."""
        method, bounds = self.method, self._bounds
        if method is None or bounds is None or not definite:
            return self.verifier.verify_alone(self.settings.mu.value, definite)
        if len(self.estimator.gauss) > self.steps:
            return self.verifier.verify(method, bounds)
        alone = self.verifier.verify_alone(bounds.mu, True)
        stale = self.verifier.verify(method, bounds, is_current=False)
        upper, tested = np.minimum(alone.upper, stale.upper), np.minimum(alone.tested, stale.tested)
        return VerifiedBounds(stale.lower, upper, alone.residual, tested, alone.passed | stale.passed)

    def flush(self) -> None:
        if self.method is not None:
            self.method.flush()


def _start_again(system: LinearProblem, work: Work, saved: Snapshot) -> Start:
    """X must stay as it is. The method starts from any sound R, and then takes its saved blocks."""
    fill_uniform(work.R.array, system.ops.matrix.numbers)
    system.ops.projector.apply(work.R)
    system.scale, nothing = saved.scale, np.zeros(system.m)
    return Start(system.scale, nothing, nothing, nothing)
