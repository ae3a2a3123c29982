"""One attempt at a solve: its groups, batch after batch. A stop skips the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._base.collective import raise_together
from .._base.snapshot import Snapshot
from ..blocks.lockstep import Task, run_together
from ..intake.operands import Operands
from ..methods.base import Work
from ..options import Options
from ..reason import SEVERITY, Reason
from ..setup.setup import Setup
from ..trust.mu import Mu
from .consumer import Consumer, Solved
from .group import Group
from .monitoring import Monitoring
from .plan import ExecutionPlan
from .retry import Event
from .skipped import residuals_of_zero
from .staging import Staged, Staging


class Batches:
    def __init__(
        self,
        setup: Setup,
        options: Options,
        operands: Operands,
        monitoring: Monitoring,
        mu: tuple[Mu, Callable[[], int]],
        saved: Snapshot | None,
    ) -> None:
        """Collective. Puts the guess in X, unless that is there already with a solve that was `saved`."""
        self.setup, self.options, self.operands, self.monitoring = setup, options, operands, monitoring
        #: The signature is one number for A and M, to which an estimated μ is tied.
        self.ops, (self._mu, self.signature) = setup.ops, mu
        begun = [[range(*ends) for ends in pairwise(b.edges)] for b in saved.batches] if saved else []
        self.plan = ExecutionPlan(setup, options, operands.B.stages, begun)
        self._staging = Staging(setup, operands, self.plan)
        self._consumer = operands.store if isinstance(operands.store, Consumer) else None
        #: The batches that have begun.
        self.batches: list[list[Group]] = []
        #: Whether the last pass was to guard μ, and whether any Krylov space has had a probe.
        self.guards = self.probe = False
        self.disproved: Mu | None = None
        #: The iterations that were taken with another hierarchy.
        self.before_rebuild = 0
        self._is_restarted = False
        self._restored_batches = len(begun)
        self._running: tuple[list[Group], Staged] | None = None
        if saved is not None:
            self._restore(saved)

    @property
    def groups(self) -> list[Group]:
        return [group for batch in self.batches for group in batch]

    @property
    def skipped(self) -> range:
        """The columns of the batches that have not begun."""
        return range(self.batches[-1][-1].columns.stop, self.operands.m)

    @property
    def reason(self) -> Reason:
        """The gravest of any column."""
        reasons = {reason for group in self.groups for reason in group.reasons}
        if self.skipped and self.monitoring.stop is not None:
            reasons.add(self.monitoring.stop)
        return max(reasons, key=SEVERITY.__getitem__)

    @property
    def has_converged(self) -> list[bool]:
        """For each column that has begun."""
        return [reason is Reason.CONVERGED for group in self.groups for reason in group.reasons]

    @property
    def iterations(self) -> int:
        return max(group.iterations for group in self.groups)

    def run(self) -> Event:
        """One pass over all batches."""
        options = self.options
        if self.disproved is not None:
            # B has shown that it hides low eigenvalues, whatever the stopping rule.
            self._pass(Mu("estimate"), options.probe is not False, may_inherit=False)
            return Event.DONE
        self.disproved = self._pass(self._mu, options.has_probe, may_inherit=True)
        return Event.DONE if self.disproved is None else Event.RITZ_BELOW_FIXED_MU

    def doubt_mu(self) -> None:
        """The next pass estimates μ."""
        for group in self.groups:
            group.doubt_mu()

    def restart(self, max_it: int) -> None:
        """M has changed. The next pass goes on from X with an open μ, up to this iterate."""
        self.before_rebuild, self._is_restarted, self.monitoring.max_it = self.iterations, True, max_it
        self._mu = Mu("estimate") if self._mu.source == "estimate" else self._mu
        for group in self.groups:
            group.change_pc()

    @property
    def _is_first_pass(self) -> bool:
        return self.disproved is None and not self._is_restarted

    def _pass(self, mu: Mu, guards: bool, may_inherit: bool) -> Mu | None:
        """The μ that was disproved, if any."""
        self.guards = guards
        count = sum(map(len, self.batches)) + sum(map(len, self.plan.batches[len(self.batches) :]))
        for index, planned in enumerate(self.plan.batches):
            if index and self.monitoring.stop is not None:
                self._skip(index, self.monitoring.stop)
                break
            staged = self._staging.batch(planned, index < self._restored_batches)
            batch = self._batch(index, staged)
            # Any one probe may miss, so they share the risk.
            share = self.options.risk / (len(batch) if may_inherit else count)
            if (barrier := self.monitoring.barrier) is not None:
                barrier.limit = self.monitoring.max_it if planned is self.plan.batches[-1] else np.inf
            is_due = any(group.status != "finished" for group in batch)
            if is_due and not self._advance(batch, staged, mu, share if guards and mu.is_open else None):
                return mu
            guarded = [g.mu.value for g in batch if g.mu.value is not None and g.mu.risk < 1]
            if mu.is_open and may_inherit and guarded:
                mu = Mu("estimate", self.ops.agree(min(guarded)), self.options.risk, inherited=True)
        return None

    def _batch(self, index: int, staged: Staged) -> list[Group]:
        if index == len(self.batches):
            self.batches.append([self._group(staged, columns) for columns in self.plan.batches[index]])
            for group in self.batches[index] if self.disproved is not None else ():
                group.doubt_mu()
        return self.batches[index]

    def _group(self, staged: Staged, columns: range) -> Group:
        return Group(*staged.system(columns), self.options, self.monitoring, self.plan)

    def _skip(self, first: int, stop: Reason) -> None:
        """Collective. Leave X as it is from this batch on, with the bounds 0 and Inf."""
        lower, upper, residual, _ = self.monitoring.latest
        # What these found rests on the disproved μ, or was for the options of an earlier job.
        for group in (g for batch in self.batches[first:] for g in batch if g.status != "finished"):
            span = slice(group.columns.start, group.columns.stop)
            lower[span], upper[span] = 0, np.inf
            if not group.reasons:  # only a finished group has measured it
                residual[span] = np.inf
            group.reasons, group.mu, group.risk = [stop] * len(group.columns), Mu("estimate"), 0.0
        if (rest := self.skipped) and not self.operands.has_guess:
            residual[rest.start :] = residuals_of_zero(self.ops, self.operands.B, rest)

    def _advance(self, batch: list[Group], staged: Staged, mu: Mu, probe_risk: float | None) -> bool:
        ops, monitoring, probes = self.ops, self.monitoring, probe_risk is not None
        self.probe |= probes
        widths = [
            max(len(g.columns) + (probes and len(g.columns) < ops.dimension), g.saved_width) for g in batch
        ]
        row_major = len(batch) == 1 and staged.is_row_major
        blocks = self.setup.workspace.row_major_blocks if row_major else self.setup.workspace.blocks
        work = Work.of(blocks(ops, sum(widths), self.plan.one_reduction), row_major)
        edges = [0, *accumulate(widths)]
        staged.begin(self._is_first_pass)
        if self._consumer is not None:
            options = self._consumer.prepare(staged.system(staged.columns)[0], work)
            for group in batch:
                group.options = options
        tasks = [
            g.solve(work.columns(*edges[i : i + 2]), mu, probe_risk, self.setup.failure)
            for i, g in enumerate(batch)
            if g.status == "open"
        ]
        resumed = not self._is_first_pass and len(self.plan.batches) == 1
        self._running = batch, staged
        views = partial(self._iterate, batch, staged), partial(batch[0].coefficients, None)
        with monitoring.batch(staged.columns, *views, resumed):
            if mu_holds := self._run(tasks) and self._run(self._split(batch)):
                monitoring.count(ops.sum(monitoring.vote()))
        self._running = None
        staged.publish()
        if not mu_holds:
            return False
        if monitoring.stop is not None:
            raise_together(ops.comm, monitoring.error)
        if self._consumer is not None:
            self._consumer.take(self._solved(batch, staged), work)
        return True

    def _solved(self, batch: list[Group], staged: Staged) -> Solved:
        system = staged.system(columns := staged.columns)[0]
        system.scale = np.concatenate([group.system.scale for group in batch])
        upper = self.monitoring.latest[1, columns.start : columns.stop]
        return Solved(system, staged.users_x, upper, min(group.mu.value or 0 for group in batch))

    def _run(self, tasks: list[Task[bool]]) -> bool:
        return run_together(self.ops, tasks, self.monitoring.vote, self.monitoring.count)

    def _split(self, batch: list[Group]) -> list[Task[bool]]:
        """Put the columns of each group that has broken down in its place."""
        batch[:] = _with_parts(batch)
        if not (parts := [group for group in batch if group.status == "part"]):
            return []
        work = Work.loose(self.ops, len(parts))
        return [part.solve(work.columns(j, j + 1), part.mu, None, None) for j, part in enumerate(parts)]

    def _iterate(self, batch: list[Group], staged: Staged) -> Any:
        for group in batch:
            group.flush()
        return None if self._consumer else staged.publish()

    # Across jobs

    @property
    def is_finished(self) -> bool:
        return not self.skipped and all(group.status == "finished" for group in self.groups)

    def snapshot(self) -> Snapshot:
        """Collective, with all groups at a step boundary. X, no part of it, is brought up to date."""
        if self._running is not None:
            self._iterate(*self._running)
        batches = [
            Snapshot(
                edges=[planned[0].start, *(columns.stop for columns in planned)],
                groups=[group.snapshot() for group in _with_parts(batch)],
            )
            for batch, planned in zip(self.batches, self.plan.batches, strict=False)
        ]
        return Snapshot(
            batches=batches,
            disproved=self.disproved,
            probe=self.probe,
            prefers_block=self.setup.prefers_block,
        )

    def _restore(self, saved: Snapshot) -> None:
        self.disproved = saved.disproved
        self.probe = saved.probe
        self.setup.prefers_block = saved.prefers_block
        for planned, batch in zip(self.plan.batches, saved.batches, strict=False):
            staged = self._staging.batch(planned, is_restored=True)
            self.batches.append([self._group(staged, range(*group.columns)) for group in batch.groups])
            for group, its in zip(self.batches[-1], batch.groups, strict=True):
                group.restore(its)


def _with_parts(batch: list[Group]) -> list[Group]:
    return [part for group in batch for part in group.parts or [group]]
