"""One solve: its groups, batch after batch, and a second pass if μ is disproved. A stop skips the rest."""

from __future__ import annotations

from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from .._base.collective import raise_together
from ..blocks.lockstep import Task, run_together
from ..blocks.workspace import Workspace
from ..intake.arguments import Operands
from ..intake.setup import Setup
from ..methods.base import Work
from ..options import Options
from ..reason import Reason
from ..trust.mu import Mu
from .block_size import make_batches, make_groups
from .group import Group
from .monitoring import Monitoring
from .skipped import residuals_of_zero
from .staging import Staging


class Batches:
    def __init__(
        self, setup: Setup, workspace: Workspace, options: Options, operands: Operands, monitoring: Monitoring
    ) -> None:
        """Collective. Puts the guess in X."""
        self.setup, self.options, self.operands, self.monitoring = setup, options, operands, monitoring
        self.space, self._workspace = setup.space, workspace
        self._ranges = ranges = make_groups(self.space, options, operands.m)
        self._parts = make_batches(self.space, ranges)
        self._staging = Staging(
            self.space, operands, setup.numbering, [ranges[self._parts[0]]], options.method
        )
        #: The batches that have begun.
        self.batches: list[list[Group]] = []
        self.group_count, self.block_size = len(ranges), len(ranges[0])
        #: Whether the last pass was to guard μ, and whether any Krylov space has had a probe.
        self.guards = self.probe = False
        self.disproved: Mu | None = None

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
        return max(reasons, key=list(Reason).index)

    @property
    def iterations(self) -> int:
        return max(group.iterations for group in self.groups)

    def run(self, mu: Mu) -> None:
        options = self.options
        try:
            guards = options.stop == "error" if options.probe is None else options.probe
            self.disproved = self._pass(mu, guards, may_inherit=True)
            if self.disproved is not None:
                for group in self.groups:
                    group.doubt_mu()
                # B has just shown that it hides low eigenvalues, whatever the stopping rule.
                self._pass(Mu("estimate"), options.probe is not False, may_inherit=False)
        finally:
            self.operands.close()

    def _pass(self, mu: Mu, guards: bool, may_inherit: bool) -> Mu | None:
        """The μ that was disproved, if any."""
        self.guards = guards
        count = self.group_count + sum(
            len(batch) - len(self._ranges[part])
            for batch, part in zip(self.batches, self._parts, strict=False)
        )
        for index in range(len(self._parts)):
            if index and self.monitoring.stop is not None:
                self._skip(index, self.monitoring.stop)
                break
            batch = self._batch(index)
            # Any one probe may miss, so they share the risk.
            share = self.options.risk / (len(batch) if may_inherit else count)
            if not self._advance(batch, mu, share if guards and mu.is_open else None):
                return mu
            guarded = [g.mu.value for g in batch if g.mu.value is not None and g.mu.risk < 1]
            if mu.is_open and may_inherit and guarded:
                mu = Mu("estimate", self.space.agree(min(guarded)), self.options.risk, inherited=True)
        return None

    def _batch(self, index: int) -> list[Group]:
        if index == len(self.batches):
            ranges = self._ranges[self._parts[index]]
            self.batches.append(
                [Group(*self._staging.system(columns), self.options, self.monitoring) for columns in ranges]
            )
            for group in self.batches[index] if self.disproved is not None else ():
                group.doubt_mu()
        return self.batches[index]

    def _skip(self, first: int, stop: Reason) -> None:
        """Collective. Leave X as it is from this batch on, with the bounds 0 and Inf."""
        lower, upper, residual, _ = self.monitoring.figures
        # These ran in the first pass, so what they found rests on the disproved μ.
        for group in (group for batch in self.batches[first:] for group in batch):
            span = slice(group.columns.start, group.columns.stop)
            lower[span], upper[span] = 0, np.inf
            if not group.reasons:  # only a finished group has measured it
                residual[span] = np.inf
            group.reasons, group.mu, group.risk = [stop] * len(group.columns), Mu("estimate"), 0.0
        if (rest := self.skipped) and not self.operands.has_guess:
            residual[rest.start :] = residuals_of_zero(self.space, self.operands.B[:, rest.start :])

    def _advance(self, batch: list[Group], mu: Mu, probe_risk: float | None) -> bool:
        space, monitoring, probes = self.space, self.monitoring, probe_risk is not None
        self.probe |= probes
        widths = [len(g.columns) + (probes and len(g.columns) < space.dimension) for g in batch]
        by_rows = len(batch) == 1 and self._staging.is_by_rows(batch[0].columns)
        blocks = self._workspace.blocks_by_rows if by_rows else self._workspace.blocks
        work, edges = Work.of(blocks(space, sum(widths))), [0, *accumulate(widths)]
        tasks = [
            g.solve(work.columns(*edges[i : i + 2]), mu, probe_risk, self.setup.defect)
            for i, g in enumerate(batch)
        ]
        columns = range(batch[0].columns.start, batch[-1].columns.stop)
        resumed = self.disproved is not None and len(self._parts) == 1
        self._staging.begin(columns, self.disproved is None)
        with monitoring.batch(columns, partial(self._iterate, batch, columns), resumed):
            if mu_holds := self._run(tasks) and self._run(self._split(batch)):
                monitoring.count(space.sum(monitoring.vote()))
        self._staging.publish(columns)
        if not mu_holds:
            return False
        if monitoring.stop is not None:
            raise_together(space.comm, monitoring.error)
        return True

    def _run(self, tasks: list[Task[bool]]) -> bool:
        return run_together(self.space, tasks, self.monitoring.vote, self.monitoring.count)

    def _split(self, batch: list[Group]) -> list[Task[bool]]:
        """Put the columns of each group that has broken down in its place."""
        parts = [part for group in batch for part in group.parts]
        batch[:] = [part for group in batch for part in group.parts or [group]]
        work = Work.loose(self.space, len(parts))
        return [part.solve(work.columns(j, j + 1), part.mu, None, None) for j, part in enumerate(parts)]

    def _iterate(self, batch: list[Group], columns: range) -> Any:
        for group in batch:
            group.flush()
        return self._staging.publish(columns)
