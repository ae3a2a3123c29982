"""A group of columns from guess to outcome: one Krylov space after another, and their record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.runtime import Array
from ..blocks.lockstep import Task
from ..bounds.coefficients import Coefficients
from ..bounds.ledger import Ledger
from ..bounds.node import FallingNode, FixedNode
from ..bounds.radau import Step
from ..methods.base import Work
from ..options import Options
from ..reason import Reason, is_definite
from ..trust.exit_check import Refuted
from ..trust.mu import Mu
from ..trust.residual import System
from ..trust.stopping import Stopping
from .ending import Checked, Next, Restarts
from .krylov_space import KrylovSpace
from .monitoring import Monitoring


class Group:
    def __init__(self, system: System, options: Options, monitoring: Monitoring) -> None:
        self.system, self.columns = system, system.columns
        self._options, self._monitoring = options, monitoring
        self.ledger = Ledger(system.m)
        self.mu = Mu("none")
        self.reasons: list[Reason] = []
        self.iterations = self.check_iterations = self.basis_bytes = 0
        self.settled = self.reliable = True
        #: The smallest Ritz value since μ was disproved.
        self.ritz_value = np.inf
        self._seeks_ritz_value = False
        self._kept: tuple[list[Step], Array, Array] | None = None
        self._running: KrylovSpace | None = None

    def solve(self, work: Work, mu: Mu, defect: Reason | None) -> Task[bool]:
        """Iterate to an outcome. True if μ is disproved instead."""
        self.mu, restarts = mu, Restarts(self.system.m)
        while True:
            self._running = krylov = self._begin(work)
            try:
                ending = yield from krylov.run(self._monitoring, defect)
            finally:
                self._record(krylov)
            then = restarts.after(ending, self.mu, krylov.stopping, self.system.scale)
            if then is Next.ABANDON:
                return True
            if isinstance(ending, Refuted):
                self._learn(ending.node)
                self.ledger.distrust_mu()
            elif then is Next.RESTART:
                work = work.columns(0, self.system.m)  # the probe has done its job
            else:
                self._finish(ending, krylov.stopping)
                return False

    def _begin(self, work: Work) -> KrylovSpace:
        keep_steps = self._options.keep_coefficients and self._kept is None
        krylov = KrylovSpace(self.system, work, self._options, self.mu, self.iterations, keep_steps)
        if krylov.tracker.steps is not None:
            self._kept = krylov.tracker.steps, self.system.scale, self.system.known_form(work)
        return krylov

    def _record(self, krylov: KrylovSpace) -> None:
        """Not collective: it also runs when another group ends the pass."""
        self.flush()
        self._running = None
        self.iterations += krylov.steps
        self.check_iterations += krylov.check.steps
        if krylov.method is not None:
            self.reliable &= krylov.method.reliable
            self.basis_bytes = max(self.basis_bytes, krylov.method.basis_bytes)
        with self.system.space.profile.bounds:
            self.ledger.add(
                krylov.first, krylov.tracker, self.system.scale, self._options.delay, krylov.check.gap_error
            )
        self._learn(krylov.tracker.node)

    def _learn(self, node: FixedNode | FallingNode | None) -> None:
        if isinstance(node, FallingNode) and node.pairs:
            self.mu = replace(self.mu, value=node.mu)
            if self._seeks_ritz_value:
                self.ritz_value = min(self.ritz_value, node.smallest_ritz_value())

    def _finish(self, ending: Checked, stopping: Stopping) -> None:
        verdict, reason = ending.verdict, ending.obstacle or Reason.ATTAINABLE_ACCURACY
        self.reasons = [Reason.CONVERGED if passed else reason for passed in verdict.passed]
        self.settled = stopping.settled
        if not is_definite(reason):
            self.ledger.distrust_mu()
        rows = np.array([*verdict[:3], stopping.tolerance]) * self.system.scale
        self._monitoring.post(self.columns, self.iterations, rows, self.mu.value)

    def flush(self) -> None:
        if self._running is not None:
            self._running.flush()

    def doubt_mu(self) -> None:
        """A fixed μ has been disproved, here or in another group."""
        self.ledger.distrust_mu()
        self._seeks_ritz_value = True

    def coefficients(self, mu: float | None) -> Coefficients | None:
        return Coefficients(*self._kept, mu) if self._kept and self._kept[0] else None
