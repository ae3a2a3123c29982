"""A group of columns from guess to outcome: one Krylov space after another, and their record."""

from __future__ import annotations

from copy import copy, deepcopy
from dataclasses import replace
from typing import Literal

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from ..blocks import lanes
from ..blocks.lockstep import Task
from ..bounds.coefficients import Coefficients
from ..bounds.ledger import Ledger
from ..bounds.node import FallingNode, FixedNode
from ..bounds.radau import Step
from ..methods.base import Work
from ..options import Options
from ..reason import Reason, is_definite
from ..trust.fallback import Fallback
from ..trust.floor import LOWEST
from ..trust.mu import Mu
from ..trust.probe import probe_alone
from ..trust.reading import Refuted
from ..trust.residual import System
from .ending import Checked, Next, Outgrown, Restarts
from .krylov_space import KrylovSpace, Plan
from .monitoring import Monitoring

# The attributes that a snapshot has as they are.
_PLAIN = (
    "status",
    "iterations",
    "check_iterations",
    "basis_bytes",
    "risk",
    "reliable",
    "ritz_value",
    "is_apart",
    "_seeks_ritz_value",
    "_careful",
)


class Group:
    def __init__(self, system: System, guess: Array | None, options: Options, monitoring: Monitoring) -> None:
        self.system, self.columns = system, system.columns
        self._guess, self.options, self._monitoring = guess, options, monitoring
        self.ledger = Ledger(system.m)
        self.mu = Mu("none")
        #: The chance that the final upper bounds are too small.
        self.risk = 1.0
        self.reasons: list[Reason] = []
        self.iterations = self.check_iterations = self.basis_bytes = 0
        self.reliable = True
        #: The smallest Ritz value since μ was disproved.
        self.ritz_value = np.inf
        #: If rounding has broken the block down: its columns, to be solved in its place.
        self.parts: list[Group] = []
        #: Whether the columns go side by side, each in a Krylov space of its own.
        self.is_apart = options.block_size == "auto" and not options.keep_coefficients
        self._seeks_ritz_value = self._careful = False
        self._kept: tuple[list[Step], Array, Array] | None = None
        self._running: KrylovSpace | None = None
        #: In this pass. A part runs when the rest of its batch has finished.
        self.status: Literal["open", "part", "finished"] = "open"
        self._restarts = Restarts(system.m, may_split=False)
        #: The Krylov space that an earlier job has left, until it runs.
        self._saved: Snapshot | None = None
        self._is_restored = self.lost_its_space = self.is_probing = False

    def solve(self, work: Work, mu: Mu, probe_risk: float | None, defect: Reason | None) -> Task[bool]:
        """Iterate to an outcome. True if μ is disproved instead."""
        system = self.system
        if self.mu.risk == 1 or self.mu.value is None:  # or an earlier job has guarded it
            self.mu = mu
        self._restarts = Restarts(system.m, self.options.method == "dr-bcg" and not (defect or self._careful))
        fallback = Fallback(system, self._guess)
        while True:
            self._running = krylov = self._take_up(work, fallback) or self._begin(work, probe_risk, fallback)
            try:
                ending = yield from krylov.run(self._monitoring, defect)
            finally:
                self._record(krylov)
            then = self._restarts.after(ending, self.mu, krylov.stopping, system.scale)
            if then is Next.ABANDON:
                return True
            if isinstance(ending, Refuted):
                self._learn(ending.node)
                self.ledger.distrust_mu()
                continue
            if isinstance(ending, Outgrown):
                self.is_apart = False
            elif then is Next.FINISH:
                if ending.obstacle in (None, Reason.ATTAINABLE_ACCURACY) and krylov.finds_x_null(
                    ending.verdict
                ):
                    ending = krylov.called_singular()
                self._finish(self._with_best_x(ending, work, krylov, fallback), krylov)
                return False
            else:
                self._with_best_x(ending, work, krylov, fallback)
                if self.iterations:
                    fallback.remember()
            if self.mu.risk == 1:
                self.ledger.distrust_mu()
            if then is Next.SPLIT:
                if (defect := (yield from self._probe_alone(probe_risk))) is None:
                    self.parts = [self._part(j) for j in range(system.m)]
                    return False
                self._restarts = Restarts(system.m, may_split=False)

    def _probe_alone(self, probe_risk: float | None) -> Task[Reason | None]:
        """What is wrong with A or M, if anything."""
        options, space = self.options, self.system.space
        risk, budget = probe_risk or options.risk, options.iteration_limit(space.size)
        self.is_probing = True
        try:
            found, steps = yield from probe_alone(space, risk, options.seed, self.columns.start, budget)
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
        part = Group(system, system.X.array, self.options, self._monitoring)
        part.ledger, part.mu, part.iterations = self.ledger.column(j), self.mu, self.iterations
        part._seeks_ritz_value, part._careful, part.status = self._seeks_ritz_value, True, "part"
        if j == 0:
            part.check_iterations, part.ritz_value, part._kept = (
                self.check_iterations,
                self.ritz_value,
                self._kept,
            )
        return part

    def _may_go_apart(self, work: Work) -> bool:
        is_able = work.V is None and work.R.by_rows  # one reduction needs the block
        return self.is_apart and is_able and lanes.fit(self.system.space, work.R.width)

    def _begin(self, work: Work, probe_risk: float | None, fallback: Fallback) -> KrylovSpace:
        if self.mu.risk < 1:  # any probe has done its job
            work, probe_risk = work.columns(0, self.system.m), None
        keep = self.options.keep_coefficients and self._kept is None and not self._careful
        self.is_apart = self._may_go_apart(work)
        plan = Plan(
            self.mu,
            self.iterations,
            probe_risk,
            self._restarts.may_skip_probe,
            self._careful,
            keep,
            self.is_apart,
        )
        krylov = KrylovSpace(self.system, work, self.options, plan, fallback, None)
        if krylov.tracker.steps is not None:
            self._kept = krylov.tracker.steps, self.system.scale, self.system.known_form(work)
        return krylov

    def _record(self, krylov: KrylovSpace) -> None:
        """Not collective: it also runs when another group ends the pass."""
        self.flush()
        self._running = None
        self._enter(krylov)

    def _enter(self, krylov: KrylovSpace) -> None:
        self.iterations += krylov.steps
        self.check_iterations += krylov.check.quadrature.steps
        if krylov.method is not None:
            self.reliable &= krylov.method.reliable
            self.basis_bytes = max(self.basis_bytes, krylov.method.basis_bytes)
        with self.system.space.profile.bounds:
            self.ledger.add(
                krylov.plan.first,
                krylov.tracker,
                self.system.scale,
                self.options.delay,
                krylov.check.gap_error,
            )
        self.mu = replace(self.mu, risk=krylov.risk)
        self._learn(krylov.tracker.node)

    def _learn(self, node: FixedNode | FallingNode | None) -> None:
        if isinstance(node, FallingNode) and node.pairs:
            self.mu = replace(self.mu, value=node.mu)
            if self._seeks_ritz_value:
                self.ritz_value = min(self.ritz_value, node.smallest_ritz_value())

    def _with_best_x(self, ending: Checked, work: Work, krylov: KrylovSpace, fallback: Fallback) -> Checked:
        verdict, obstacle = ending
        is_plain = obstacle is not None and is_definite(obstacle) and not fallback.holds_an_iterate
        if verdict.passed.all() or not self.iterations or (is_plain and krylov.stopping.has_gained()):
            return ending
        return Checked(fallback.restore(work, verdict, obstacle), obstacle)

    def _finish(self, ending: Checked, krylov: KrylovSpace) -> None:
        verdict, reason = ending.verdict, ending.obstacle or Reason.ATTAINABLE_ACCURACY
        self.reasons = [Reason.CONVERGED if passed else reason for passed in verdict.passed]
        self.risk, self.status = self.mu.risk, "finished"
        is_exact = not verdict.upper.any()
        if self.mu.is_open and (verdict.for_any_mu or is_exact):
            self.risk = self.options.risk
            if self.mu.risk == 1 or not krylov.stopping.size.any():
                lowest = LOWEST * krylov.tracker.largest if krylov.stopping.size.any() else None
                self.mu = Mu("estimate", self.system.space.agree(lowest or None))
        if not (is_definite(reason) or verdict.passed.all()):
            self.risk, self.mu = 1.0, replace(self.mu, risk=1.0)
        if verdict.for_any_mu or not is_definite(reason):
            self.ledger.distrust_mu()
        rows = np.array([*verdict[:3], krylov.stopping.tolerance]) * self.system.scale
        self._monitoring.post(self.columns, self.iterations, rows, self.mu.value, self.risk)

    def flush(self) -> None:
        if self._running is not None:
            self._running.flush()

    def doubt_mu(self) -> None:
        """A fixed μ has been disproved, here or in another group."""
        self.ledger.distrust_mu()
        self._seeks_ritz_value = True
        self.mu, self.status, self.parts, self._saved = Mu("estimate"), "open", [], None

    def coefficients(self, mu: float | None) -> Coefficients | None:
        if not (self._kept and self._kept[0]):
            return None
        return Coefficients(*self._kept, mu, self.system.space.matrix.sign < 0)

    # Across jobs

    @property
    def is_at_rest(self) -> bool:
        return self._running is None or self._running.is_at_rest

    @property
    def is_checking(self) -> bool:
        return self._running is not None and self._running.is_checking

    @property
    def reached(self) -> int:
        """The number of the iterate that X is."""
        return self.iterations + (0 if self._running is None else self._running.steps)

    @property
    def saved_width(self) -> int:
        return 0 if self._saved is None else int(self._saved["space"]["width"])

    def snapshot(self) -> Snapshot:
        """At rest. All but "running" is as if the Krylov space ended here, so a later job can drop that."""
        ended, running = self, None
        if (krylov := self._running) is not None:
            running = {"space": krylov.snapshot(), "restarts": self._restarts.snapshot()}
            ended = copy(self)
            ended.ledger = deepcopy(self.ledger)
            ended._enter(krylov)
            if ended.mu.risk == 1:
                ended.ledger.distrust_mu()
        return {
            "columns": [self.columns.start, self.columns.stop],
            **{name.lstrip("_"): getattr(ended, name) for name in _PLAIN},
            "reasons": [reason.name.lower() for reason in self.reasons],
            "figures": self._monitoring.figures[:, self.columns.start : self.columns.stop],
            "mu": ended.mu.snapshot(),
            "ledger": ended.ledger.snapshot(),
            "running": running,
        }

    def restore(self, saved: Snapshot) -> None:
        for name in _PLAIN:
            setattr(self, name, saved[name.lstrip("_")])
        self.reasons = [Reason[name.upper()] for name in saved["reasons"]]
        self.mu, self._saved, self._is_restored = Mu(**saved["mu"]), saved["running"], True
        self.ledger.restore(saved["ledger"])
        if self._careful:
            self.system.want_precision()
        if self.reasons:
            self._monitoring.post(self.columns, self.iterations, saved["figures"], self.mu.value, self.risk)

    def _take_up(self, work: Work, fallback: Fallback) -> KrylovSpace | None:
        """The Krylov space of an earlier job, once, if it can go on."""
        if not self._is_restored:
            return None
        work, saved = work.columns(0, self.saved_width), self._saved
        self._is_restored, self._saved = False, None
        if saved is not None:
            plan = Plan.restored(saved["space"]["plan"])
            self.lost_its_space = plan.apart and not self._may_go_apart(work)
            if not self.lost_its_space:
                self.mu, self.iterations = plan.mu, plan.first
                self.ledger.rewind(plan.first)
                self._restarts.restore(saved["restarts"])
                return KrylovSpace(self.system, work, self.options, plan, fallback, saved["space"])
        fallback.remember()
        return None
