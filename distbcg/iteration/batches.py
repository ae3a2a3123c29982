"""One solve: its groups, batch after batch, and a second pass if μ is disproved."""

from __future__ import annotations

from functools import partial
from itertools import accumulate
from typing import Any

from .._base.collective import raise_together
from ..blocks.block import Block
from ..blocks.lockstep import run_together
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
        self.groups = [
            Group(System(space, operands.B, X, columns, operands.has_guess), options, monitoring)
            for columns in ranges
        ]
        self.batches = [self.groups[part] for part in make_batches(ranges)]
        self.probe = False
        self.disproved: Mu | None = None

    def run(self, mu: Mu, defect: Reason | None) -> None:
        options = self.options
        try:
            if self._pass(mu, options.stop == "error" if options.probe is None else options.probe, defect):
                return
            self.disproved = mu
            for group in self.groups:
                group.doubt_mu()
            # B has just shown that it hides low eigenvalues, whatever the stopping rule.
            self._pass(Mu("estimate"), options.probe is not False, defect)
        finally:
            self.operands.close()

    def _pass(self, mu: Mu, probe: bool, defect: Reason | None) -> bool:
        """False if μ is disproved."""
        self.probe = probe and mu.is_estimate
        return all(self._advance(batch, mu, defect) for batch in self.batches)

    def _advance(self, batch: list[Group], mu: Mu, defect: Reason | None) -> bool:
        space, monitoring = self.space, self.monitoring
        widths = [len(g.columns) + (self.probe and len(g.columns) < space.dimension) for g in batch]
        work, edges = Work.of(self._workspace.blocks(space, sum(widths))), [0, *accumulate(widths)]
        tasks = [g.solve(work.columns(*edges[i : i + 2]), mu, defect) for i, g in enumerate(batch)]
        columns = range(batch[0].columns.start, batch[-1].columns.stop)
        resumed = self.disproved is not None and len(self.batches) == 1
        with monitoring.batch(columns, partial(self._iterate, batch), resumed):
            if not run_together(space, tasks, monitoring.vote, monitoring.count):
                return False
            monitoring.count(space.sum(monitoring.vote()))
        if monitoring.stop is not None:
            raise_together(space.comm, monitoring.error)
        return True

    def _iterate(self, batch: list[Group]) -> Any:
        for group in batch:
            group.flush()
        self.operands.publish()
        return self.operands.X
