"""One solve: batches of groups, the second pass after a disproved μ, and the result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ._collective import raise_together
from .arguments import Operands
from .blocks.block import Block
from .blocks.lockstep import run_together
from .blocks.space import Space
from .blocks.workspace import Workspace
from .board import Board
from .group import Group
from .grouping import make_batches, make_groups
from .methods.base import Work
from .options import Options
from .reason import Reason
from .residual import System
from .result import History, MuSource, Result, Statistics
from .run import MuDisproved


class Driver:
    def __init__(self, space: Space, workspace: Workspace, options: Options, operands: Operands) -> None:
        self.space, self.workspace, self.options, self.operands = space, workspace, options, operands
        self._ranges = make_groups(space, options, operands.m)
        self._probe = False

    def solve(self, mu: float | str | None, defect: Reason | None, asked_to_stop: Callable[[], bool]) -> None:
        options, operands, space = self.options, self.operands, self.space
        self.board = Board(options, space.size, operands.m, asked_to_stop)
        self.board.defect = defect
        X = Block(operands.open())
        if operands.has_guess:
            space.project(X)
        self.groups = [
            Group(
                c,
                System(space, operands.B[:, c.start : c.stop], X.columns(c.start, c.stop)),
                options,
                self.board,
                operands.has_guess,
            )
            for c in self._ranges
        ]
        self.disproved: float | None = None
        try:
            try:
                self._pass(mu, options.stop == "error" if options.probe is None else options.probe)
            except MuDisproved:
                self.disproved = float(mu or 0)
                for group in self.groups:
                    group.doubt_mu()
                # B has just shown that it hides low eigenvalues, whatever the stopping rule.
                self._pass("auto", options.probe is not False)
        finally:
            operands.close()

    def _pass(self, mu: float | str | None, probe: bool) -> None:
        self._probe = probe = probe and mu == "auto"
        board, batches = self.board, make_batches(self._ranges)
        for batch in (self.groups[part] for part in batches):
            widths = [len(g.columns) + (probe and len(g.columns) < self.space.dimension) for g in batch]
            work, edges = (
                Work(*self.workspace.blocks(self.space, sum(widths))),
                [0, *accumulate(widths)],
            )
            if self.options.method == "lanczos":
                rows = int(np.diff(self.space.A.getOwnershipRanges()).max())
                self._basis_step = rows * edges[-1] * work.R.array.itemsize
                board.basis_blocks = int(self.options.memory_limit // self._basis_step)
            columns = range(batch[0].columns.start, batch[-1].columns.stop)
            board.begin_batch(
                columns, partial(self._iterate, batch), self.disproved is not None and len(batches) == 1
            )
            tasks = [g.solve(work.columns(*edges[i : i + 2]), mu) for i, g in enumerate(batch)]
            try:
                run_together(self.space, tasks, board.vote, board.count)
                board.count(self.space.sum(board.vote()))
            finally:
                board.end_batch()
            if board.stop is not None:
                raise_together(self.space.comm, board.error)

    def _iterate(self, batch: list[Group]) -> Any:
        for group in batch:
            group.flush()
        self.operands.publish()
        return self.operands.X

    def result(self, mu: float | str | None) -> Result:
        groups, figures = self.groups, self.board.figures
        reasons = tuple(reason for group in groups for reason in group.reasons)
        reason = max(set(reasons), key=list(Reason).index)
        iterations = np.concatenate([np.full(len(group.columns), group.iterations) for group in groups])
        count = int(iterations.max()) + 1
        rows = [
            g.ledger.rows(g.iterations, figures[:3, g.columns.start : g.columns.stop], count) for g in groups
        ]
        used = min((group.mu for group in groups if group.mu is not None), default=None)
        history, used = self.space.agree((np.concatenate(rows, axis=2), used))
        source: MuSource = "none" if mu is None else "proved" if self.options.mu == "certify" else "given"
        if mu == "auto" or self.disproved is not None:
            source = "estimate"
        is_definite = list(Reason).index(reason) < list(Reason).index(Reason.SINGULAR)
        for array in (figures, history, iterations):
            array.flags.writeable = False
        return Result(
            X=self.operands.X,
            converged=reason is Reason.CONVERGED,
            reason=reason,
            iterations=count - 1,
            lower=figures[0],
            upper=figures[1],
            residual=figures[2],
            tolerance=figures[3],
            mu=used,
            mu_source=source,
            certified=source in ("given", "proved") and is_definite,
            warnings=self.space.agree(self._warnings(is_definite)),
            column_reasons=reasons,
            column_iterations=iterations,
            history=History(*history),
            coefficients=groups[0].coefficients(used),
            statistics=self._statistics(),
        )

    def _warnings(self, is_definite: bool) -> tuple[str, ...]:
        warnings = []
        if self.disproved is not None:
            ritz = min(group.ritz_value for group in self.groups)
            value = f"of {ritz:.6g}" if ritz < self.disproved else "under it"
            text = f"mu = {self.disproved:.6g} is disproved by a Ritz value {value}; "
            text += "the solve went on with an estimate"
            if self.space.pc.type != "none":
                text += (
                    ". With a preconditioner M, mu must bound the smallest eigenvalue of M^-1 A; "
                    "the usual mistake is to give that of A"
                )
            warnings.append(text)
        if is_definite and not all(group.settled for group in self.groups):
            warnings.append(
                "the solve ended before the estimate of mu had settled, so upper may be too small"
            )
        if not all(group.reliable for group in self.groups):
            warnings.append(
                f"the coefficients of {self.options.method} lost their accuracy: the history may be wrong, "
                "but the final bounds do without them"
            )
        if any(Reason.MEMORY_LIMIT in group.reasons for group in self.groups):
            warnings.append(
                f"the Lanczos basis takes {self._basis_step:,} bytes per rank in each iteration, "
                f"and memory_limit is {self.options.memory_limit:,.0f}"
            )
        return tuple(warnings)

    def _statistics(self) -> Statistics:
        space, profile = self.space, self.space.profile
        first = self.groups[make_batches(self._ranges)[0]]
        return Statistics(
            kernel=space.kernels.name,
            product_path=space.product_name(sum(len(group.columns) + self._probe for group in first)),
            pc_type=space.pc.type,
            pc_application="by columns" if space.has_null_space else space.pc.application,
            block_size=len(self._ranges[0]),
            groups=len(self.groups),
            probe=self._probe,
            seconds=profile.solve.seconds,
            setup=profile.setup.seconds,
            product=profile.product.seconds,
            pc=profile.pc.seconds,
            dense=profile.dense.seconds,
            reductions=profile.reductions.seconds,
            bounds=profile.bounds.seconds,
            reduction_count=profile.reduction_count,
            reduction_bytes=profile.reduction_bytes,
            halo_bytes=profile.halo_bytes,
            qr_fallbacks=profile.fallbacks,
            check_iterations=sum(group.check_iterations for group in self.groups),
            basis_bytes=sum(group.basis_bytes for group in first),
        )
