"""A group of columns from guess to outcome: one Krylov space after another, and their record."""

from __future__ import annotations

from copy import copy, deepcopy
from dataclasses import replace
from typing import Literal

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from ..blocks.lockstep import Task
from ..bounds.coefficients import Coefficients
from ..bounds.estimator import RitzBelowMu
from ..bounds.history import ConvergenceHistory
from ..bounds.node import FallingNode, FixedNode
from ..bounds.radau import Step
from ..methods.base import Work
from ..options import Options
from ..reason import MAY_BE_ROUNDING, Reason, bounds_hold
from ..trust.best_iterate import BestIterate
from ..trust.mu import Mu
from ..trust.probe import probe_alone
from ..trust.residual import LinearProblem
from ..trust.residual_bound import LOWEST
from ..trust.singular import Findings, findings
from ..trust.stopping import Stopping
from .loop import Ending, KrylovRun, RunResult, RunSettings, SwitchToBlock
from .monitoring import Monitoring
from .plan import ExecutionPlan
from .retry import Action, Event, GroupBudget, decide


class Group:
    def __init__(
        self,
        system: LinearProblem,
        guess: Array | None,
        options: Options,
        monitoring: Monitoring,
        plan: ExecutionPlan,
    ) -> None:
        self.system, self.columns = system, system.columns
        self._guess, self.options, self._monitoring = guess, options, monitoring
        self._plan = plan
        self.history = ConvergenceHistory(system.m)
        self.mu = Mu("none")
        #: The chance that the final upper bounds are too small.
        self.risk = 1.0
        self.reasons: list[Reason] = []
        self.findings = Findings()
        self.iterations = self.check_iterations = self.basis_bytes = 0
        self.reliable = True
        #: The smallest Ritz value since μ was disproved.
        self.ritz_value = np.inf
        #: If rounding has broken the block down: its columns, to be solved in its place.
        self.parts: list[Group] = []
        self.pseudo_block = plan.allows_pseudo_block
        self._seeks_ritz_value = self._extended_precision = False
        self._kept: tuple[list[Step], Array, Array] | None = None
        self._running: KrylovRun | None = None
        #: In this pass. A part runs when the rest of its batch has finished.
        self.status: Literal["open", "part", "finished"] = "open"
        self._budget = GroupBudget(np.zeros(0), may_split=False)
        #: The Krylov space that an earlier job has left, until it runs.
        self._saved: Snapshot | None = None
        self._is_restored = self.lost_its_run = self.is_probing = False

    def solve(self, work: Work, mu: Mu, probe_risk: float | None, failure: Reason | None) -> Task[bool]:
        """Iterate to an outcome. True if μ is disproved instead."""
        system = self.system
        if self.mu.risk == 1 or self.mu.value is None:  # or an earlier job has guarded it
            self.mu = mu
        may_split = self.options.method == "dr-bcg" and not (failure or self._extended_precision)
        self._budget = GroupBudget(np.full(system.m, np.inf), may_split)
        best = BestIterate(system, self._guess)
        while True:
            self._running = run = self._take_up(work, best) or self._begin(work, probe_risk, best)
            try:
                ending = yield from run.run(self._monitoring, failure)
            finally:
                self._record(run)
            action = decide(self._event(ending, run.stopping), self._budget)
            if action is Action.ESTIMATE_MU:
                return True
            if isinstance(ending, RunResult):
                if action is Action.FINISH and (checked := run.unless_singular(ending)) is not ending:
                    ending, action = (
                        checked,
                        decide(Event.BREAKDOWN if system.m > 1 else Event.DONE, self._budget),
                    )
                if action is Action.FINISH:
                    self._finish(self._with_best_x(ending, work, run, best), run)
                    return False
                self._with_best_x(ending, work, run, best)
                if self.iterations:
                    best.remember()
            if self.mu.risk == 1 or action is Action.RESTART_WITH_LOWER_MU:
                self.history.distrust_mu()
            if action is Action.RESTART_AS_BLOCK:
                self.pseudo_block = False
            elif action is Action.RESTART_WITH_PROBE:
                self._budget.may_skip_probe = False
            elif action is Action.SPLIT:
                if (failure := (yield from self._probe_alone(probe_risk))) is None:
                    self.parts = [self._part(j) for j in range(system.m)]
                    return False
                self._budget = GroupBudget(np.full(system.m, np.inf), may_split=False)

    def _event(self, ending: Ending, stopping: Stopping) -> Event:
        """Also notes what the ending has shown."""
        if isinstance(ending, SwitchToBlock):
            if ending.was_slow:
                self._plan.prefer_block()
            return Event.PSEUDO_BLOCK_FAILED
        if isinstance(ending, RitzBelowMu):
            self._learn(ending.node)
            return Event.RITZ_BELOW_ESTIMATE if self.mu.is_open else Event.RITZ_BELOW_FIXED_MU
        verified, failure = ending
        if verified.passed.all() or failure not in (None, Reason.ATTAINABLE_ACCURACY, *MAY_BE_ROUNDING):
            return Event.DONE
        if failure in MAY_BE_ROUNDING:
            return Event.BREAKDOWN
        if verified.for_any_mu:
            return Event.EARLY_STOP_FAILED
        self._budget.note_miss(
            verified.tested * self.system.scale, ~verified.passed & stopping.is_within_reach()
        )
        return Event.RESIDUAL_GAP

    def _probe_alone(self, probe_risk: float | None) -> Task[Reason | None]:
        """What is wrong with A or M, if anything."""
        options, ops = self.options, self.system.ops
        risk, budget = probe_risk or options.risk, options.iteration_limit(ops.size)
        self.is_probing = True
        try:
            found, steps = yield from probe_alone(ops, risk, options.seed, self.columns.start, budget)
        finally:
            self.is_probing = False
        self.check_iterations += steps
        if isinstance(found, Reason):
            return found
        if self.mu.is_open:  # the block's own Ritz values may be spoilt
            self.mu = Mu("estimate", found, 1.0 if probe_risk is None else options.risk)
        return None

    def _part(self, j: int) -> Group:
        """One column, which goes on from where the block is. The first takes over the shared counts."""
        system = self.system.column(j)
        part = Group(system, system.X.array, self.options, self._monitoring, self._plan)
        part.history, part.mu, part.iterations = self.history.column(j), self.mu, self.iterations
        part._seeks_ritz_value, part._extended_precision, part.status = self._seeks_ritz_value, True, "part"
        if j == 0:
            part.check_iterations, part.ritz_value = self.check_iterations, self.ritz_value
            part._kept = self._kept
        return part

    def _begin(self, work: Work, probe_risk: float | None, best: BestIterate) -> KrylovRun:
        if self.mu.risk < 1:  # any probe has done its job
            work, probe_risk = work.columns(0, self.system.m), None
        keep = self.options.keep_coefficients and self._kept is None and not self._extended_precision
        self.pseudo_block &= self._plan.suits_pseudo_block(work)
        settings = RunSettings(
            self.mu,
            self.iterations,
            probe_risk,
            self._budget.may_skip_probe,
            self._extended_precision,
            self.pseudo_block,
            keep,
        )
        run = KrylovRun(self.system, work, self.options, settings, best, None)
        if run.estimator.steps is not None:
            self._kept = run.estimator.steps, self.system.scale, self.system.known_form(work)
        return run

    def _record(self, run: KrylovRun) -> None:
        """Not collective: it also runs when another group ends the pass."""
        self.flush()
        self._running = None
        self._enter(run)

    def _enter(self, run: KrylovRun) -> None:
        self.iterations += run.steps
        self.check_iterations += run.verifier.gap_estimator.steps
        if run.method is not None:
            self.reliable &= run.method.reliable
            self.basis_bytes = max(self.basis_bytes, run.method.basis_bytes)
        with self.system.ops.profile.bounds:
            self.history.add(
                run.settings.first,
                run.estimator,
                self.system.scale,
                self.options.delay,
                run.verifier.gap_error,
            )
        self.mu = replace(self.mu, risk=run.risk)
        self._learn(run.estimator.node)

    def _learn(self, node: FixedNode | FallingNode | None) -> None:
        if isinstance(node, FallingNode) and node.pairs:
            self.mu = replace(self.mu, value=node.mu)
            if self._seeks_ritz_value:
                self.ritz_value = min(self.ritz_value, node.smallest_ritz_value())

    def _with_best_x(self, ending: RunResult, work: Work, run: KrylovRun, best: BestIterate) -> RunResult:
        verified, failure = ending
        is_plain = failure is not None and bounds_hold(failure) and not best.holds_an_iterate
        if verified.passed.all() or not self.iterations or (is_plain and run.stopping.has_gained()):
            return ending
        return RunResult(best.restore(work, verified, failure), failure)

    def _finish(self, ending: RunResult, run: KrylovRun) -> None:
        verified, reason = ending.verified, ending.failure or Reason.ATTAINABLE_ACCURACY
        self.reasons = [Reason.CONVERGED if passed else reason for passed in verified.passed]
        self.risk, self.status = self.mu.risk, "finished"
        self.findings = findings(self.system, run.stopping, verified.passed)
        is_exact = not verified.upper.any()
        if self.mu.is_open and (verified.for_any_mu or is_exact):
            self.risk = self.options.risk
            if self.mu.risk == 1 or not run.stopping.size.any():
                lowest = LOWEST * run.estimator.largest if run.stopping.size.any() else None
                self.mu = Mu("estimate", self.system.ops.agree(lowest or None))
        if not (bounds_hold(reason) or verified.passed.all()):
            self.risk, self.mu = 1.0, replace(self.mu, risk=1.0)
        if verified.for_any_mu or not bounds_hold(reason):
            self.history.distrust_mu()
        rows = np.array([*verified[:3], run.stopping.tolerance]) * self.system.scale
        self._monitoring.post(self.columns, self.iterations, rows, self.mu.value, self.risk)

    def flush(self) -> None:
        if self._running is not None:
            self._running.flush()

    def doubt_mu(self) -> None:
        """A fixed μ has been disproved, here or in another group."""
        self._seeks_ritz_value = True
        self._reopen()

    def change_pc(self) -> None:
        """Neither μ nor the kept coefficients belong to the new M."""
        self._kept = None
        self._reopen()

    def _reopen(self) -> None:
        self.history.distrust_mu()
        self.mu, self.status, self.parts, self._saved = Mu("estimate"), "open", [], None

    def coefficients(self, mu: float | None) -> Coefficients | None:
        if not (self._kept and self._kept[0]):
            return None
        return Coefficients(*self._kept, mu, self.system.ops.matrix.sign < 0)

    # Across jobs

    @property
    def is_at_step_boundary(self) -> bool:
        return self._running is None or self._running.is_at_step_boundary

    @property
    def is_verifying(self) -> bool:
        return self._running is not None and self._running.is_verifying

    @property
    def reached(self) -> int:
        """The number of the iterate that X is."""
        return self.iterations + (0 if self._running is None else self._running.steps)

    @property
    def saved_width(self) -> int:
        return 0 if self._saved is None else int(self._saved.run.width)

    def snapshot(self) -> Snapshot:
        """At a step boundary. All but `running` is as if the run ended here, so a later job can drop it."""
        ended, running = self, None
        if (run := self._running) is not None:
            running = Snapshot(run=run.snapshot(), budget=copy(self._budget))
            ended = copy(self)
            ended.history = deepcopy(self.history)
            ended._enter(run)
            if ended.mu.risk == 1:
                ended.history.distrust_mu()
        return Snapshot(
            columns=[self.columns.start, self.columns.stop],
            status=self.status,
            iterations=ended.iterations,
            check_iterations=ended.check_iterations,
            basis_bytes=ended.basis_bytes,
            risk=self.risk,
            reliable=ended.reliable,
            ritz_value=ended.ritz_value,
            pseudo_block=self.pseudo_block,
            seeks_ritz_value=self._seeks_ritz_value,
            extended_precision=self._extended_precision,
            reasons=[reason.name.lower() for reason in self.reasons],
            latest=self._monitoring.latest[:, self.columns.start : self.columns.stop],
            mu=ended.mu,
            history=ended.history.snapshot(),
            running=running,
        )

    def restore(self, saved: Snapshot) -> None:
        self.status = saved.status
        self.iterations = saved.iterations
        self.risk = saved.risk
        self.mu = saved.mu
        self.check_iterations, self.basis_bytes = saved.check_iterations, saved.basis_bytes
        self.reliable = saved.reliable
        self.ritz_value = saved.ritz_value
        self.pseudo_block = saved.pseudo_block
        self._seeks_ritz_value, self._extended_precision = saved.seeks_ritz_value, saved.extended_precision
        self.reasons = [Reason[name.upper()] for name in saved.reasons]
        self._saved, self._is_restored = saved.running, True
        self.history.restore(saved.history)
        if self._extended_precision:
            self.system.want_precision()
        if self.reasons:
            self._monitoring.post(self.columns, self.iterations, saved.latest, self.mu.value, self.risk)

    def _take_up(self, work: Work, best: BestIterate) -> KrylovRun | None:
        """The Krylov space of an earlier job, once, if it can go on."""
        if not self._is_restored:
            return None
        work, saved = work.columns(0, self.saved_width), self._saved
        self._is_restored, self._saved = False, None
        if saved is not None:
            settings = saved.run.settings
            self.lost_its_run = settings.pseudo_block and not self._plan.suits_pseudo_block(work)
            if not self.lost_its_run:
                self.mu, self.iterations = settings.mu, settings.first
                self.history.rewind(settings.first)
                self._budget = saved.budget
                return KrylovRun(self.system, work, self.options, settings, best, saved.run)
        best.remember()
        return None
