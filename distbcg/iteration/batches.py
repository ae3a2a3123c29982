"""One solve: its groups, batch after batch, and a second pass if μ is disproved."""

from __future__ import annotations

from functools import partial
from itertools import accumulate
from typing import Any

from .._base.collective import raise_together
from ..blocks.block import Block
from ..blocks.lockstep import Task, run_together
from ..blocks.space import Space
from ..blocks.workspace import Workspace
from ..intake.arguments import Operands
from ..methods.base import Work
from ..options import Options
from ..reason import Reason
from ..trust.mu import Mu
from ..trust.residual import System
from .block_size import make_batches, make_groups
from .group import Group
from .monitoring import Monitoring


class Batches:
    def __init__(
        self, space: Space, workspace: Workspace, options: Options, operands: Operands, monitoring: Monitoring
    ) -> None:
        """Collective. Puts the guess in X."""
        self.space, self.options, self.operands, self.monitoring = space, options, operands, monitoring
        self._workspace = workspace
        ranges = make_groups(space, options, operands.m)
        X = Block(operands.open())
        if operands.has_guess:
            space.project(X)
        groups = [
            Group(
                System(space, operands.B, X, columns, operands.has_guess),
                operands.guess(columns),
                options,
                monitoring,
            )
            for columns in ranges
        ]
        self.batches = [groups[part] for part in make_batches(ranges)]
        self.group_count, self.block_size = len(ranges), len(ranges[0])
        #: Whether the last pass was to guard μ, and whether any Krylov space has had a probe.
        self.guards = self.probe = False
        self.disproved: Mu | None = None

    @property
    def groups(self) -> list[Group]:
        return [group for batch in self.batches for group in batch]

    def run(self, mu: Mu, defect: Reason | None) -> None:
        options = self.options
        try:
            guards = options.stop == "error" if options.probe is None else options.probe
            self.disproved = self._pass(mu, guards, defect, may_inherit=True)
            if self.disproved is not None:
                for group in self.groups:
                    group.doubt_mu()
                # B has just shown that it hides low eigenvalues, whatever the stopping rule.
                self._pass(Mu("estimate"), options.probe is not False, defect, may_inherit=False)
        finally:
            self.operands.close()

    def _pass(self, mu: Mu, guards: bool, defect: Reason | None, may_inherit: bool) -> Mu | None:
        """The μ that was disproved, if any."""
        self.guards = guards
        count = len(self.groups)
        for batch in self.batches:
            # Any one probe may miss, so they share the risk.
            share = self.options.risk / (len(batch) if may_inherit else count)
            if not self._advance(batch, mu, share if guards and mu.is_open else None, defect):
                return mu
            guarded = [g.mu.value for g in batch if g.mu.value is not None and g.mu.risk < 1]
            if mu.is_open and may_inherit and guarded:
                mu = Mu("estimate", self.space.agree(min(guarded)), self.options.risk, inherited=True)
        return None

    def _advance(self, batch: list[Group], mu: Mu, probe_risk: float | None, defect: Reason | None) -> bool:
        space, monitoring, probes = self.space, self.monitoring, probe_risk is not None
        self.probe |= probes
        widths = [len(g.columns) + (probes and len(g.columns) < space.dimension) for g in batch]
        work, edges = Work.of(self._workspace.blocks(space, sum(widths))), [0, *accumulate(widths)]
        tasks = [
            g.solve(work.columns(*edges[i : i + 2]), mu, probe_risk, defect) for i, g in enumerate(batch)
        ]
        columns = range(batch[0].columns.start, batch[-1].columns.stop)
        resumed = self.disproved is not None and len(self.batches) == 1
        with monitoring.batch(columns, partial(self._iterate, batch), resumed):
            if not (self._run(tasks) and self._run(self._split(batch, work))):
                return False
            monitoring.count(space.sum(monitoring.vote()))
        if monitoring.stop is not None:
            raise_together(space.comm, monitoring.error)
        return True

    def _run(self, tasks: list[Task[bool]]) -> bool:
        return run_together(self.space, tasks, self.monitoring.vote, self.monitoring.count)

    @staticmethod
    def _split(batch: list[Group], work: Work) -> list[Task[bool]]:
        """Put the columns of each group that has broken down in its place."""
        parts = [part for group in batch for part in group.parts]
        batch[:] = [part for group in batch for part in group.parts or [group]]
        return [part.solve(work.columns(j, j + 1), part.mu, None, None) for j, part in enumerate(parts)]

    def _iterate(self, batch: list[Group]) -> Any:
        for group in batch:
            group.flush()
        self.operands.publish()
        return self.operands.X
