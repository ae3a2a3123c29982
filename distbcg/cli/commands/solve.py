"""The solve command: the guess, where X is kept, checkpoints and outputs."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from ... import io
from ..._base.runtime import Mat
from ...checkpoint.checkpointer import Checkpointer, Listener
from ...intake.operands import Operands
from ...intake.store import Forgetful
from ...iteration.plan import BATCH_COLUMNS
from ...result import Progress
from .. import job, problem, wide, wording
from ..output import report, room, summary
from ..solving import SolvingCommand


def run(args: argparse.Namespace) -> int:
    every = args.checkpoint_every
    if every is not None and not ((args.out or args.state) and 0 <= every < math.inf):
        raise ValueError(
            "--checkpoint-every needs --out or --state, and a number of seconds that is not negative"
        )
    return SolveCommand(args).run()


class SolveCommand(SolvingCommand):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args, operands={"B": "rhs", "x0": "x0"}, blocks=("out",))
        self._checkpointer: Checkpointer | None = None
        if args.state is not None:  # before a large matrix is read
            listener = Listener(partial(_say_resumed, args.state), self.outputs.state_failed)
            self._checkpointer = self.own(
                Checkpointer(args.state, self.comm, args.checkpoint_every, listener)
            )

    def work(self, A: Mat) -> bool:
        B = self.own(problem.load_rhs(self.args, A, lazy=True))
        args, rows, columns = self.args, A.getSize()[0], problem.width(B)
        is_wide = wide.is_wide(A, columns)
        size = room.block_bytes(args.out or "", rows, columns, spooled=is_wide)
        state = room.block_bytes("", rows, columns + 2 * min(columns, BATCH_COLUMNS))
        spool = room.block_bytes("", rows, columns * (is_wide and not args.out))  # a file beside the state
        self.outputs.check_room(out=size, report=room.report_bytes(columns), state=(state, spool))
        out = self._place_for_x(A, columns, is_wide)
        driver, setting = self.make_driver(A, B, self._checkpointer)
        with self.watching(driver, setting, self._checkpoints(setting)):
            result = driver.solve(Operands(A, B, out if args.x0 else None, out))
            if out is None:
                self.own(result.X)
        contents = report.final(setting, result, self.comm, wording.caller(args))
        self.outputs.write(contents, out=("the solution was", partial(_save, result.X, is_final=True)))
        job.say(summary.outcome(summary.columns(result, setting["options"]["stop"]), result, contents))
        self.outputs.plot(result, setting)
        self.show_views(driver, result, contents)
        return result.converged

    def _place_for_x(self, A: Mat, columns: int, is_wide: bool) -> Any:
        """It holds the guess. None leaves it to the solver."""
        args = self.args
        if is_wide and (args.out or args.state):
            X = self.own(
                wide.Streamed(args.out, A, columns) if args.out else wide.Spooled(args.state, A, columns)
            )
            found = X.read(args.x0) if args.x0 else columns
        elif args.x0:
            X = self.own(io.load_block(args.x0, like=A))
            found = X.getSize()[1]
        else:
            return Forgetful() if is_wide else None
        if found != columns:
            raise ValueError(f"{args.x0}: the guess has {found} columns, but B has {columns}")
        return X

    def _checkpoints(self, setting: dict[str, Any]) -> Callable[[Progress], None] | None:
        every = self.args.checkpoint_every
        began = saved = time.monotonic()

        def monitor(progress: Progress) -> None:
            nonlocal saved
            # Rank 0's clock decides for all. Iterate 0 is no news, and would replace a better file.
            if self.comm.bcast(progress.iteration > 0 and time.monotonic() - saved >= every):
                contents = report.checkpoint(setting, progress, time.monotonic() - began)
                self.outputs.checkpoint(contents, partial(_save, progress.X, is_final=False))
                saved = time.monotonic()

        return None if every is None or not (self.args.out or self.args.report) else monitor


def _say_resumed(path: str, finished: int, iteration: int | None) -> None:
    if iteration is None:
        job.say(f"{path} holds a solve that has ended, and this is its result")
    else:
        done = f", with {summary.count(finished, 'column')} finished" * (finished > 0)
        job.say(f"continuing from {path} at iteration {iteration:,}{done}")


def _save(X: Any, path: str, is_final: bool) -> None:
    if isinstance(X, wide.Streamed):
        X.write(is_final)
    else:
        io.save_block(path, X)
