"""The bilinear command: CᴴA⁻¹B, and the bounds on its entries."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from functools import partial

from ..._base.runtime import Mat
from ...forms import evaluate
from ...gallery.names import refuse_typo
from ...io import limits
from ...io.save import save_array
from ...io.scatter import step
from .. import job, problem, wording
from ..output import entries, report, room, summary
from ..solving import SolvingCommand

# The value, its bounds and tolerances, and what they are made from.
_BYTES_PER_ENTRY = 64


def run(args: argparse.Namespace) -> int:
    refuse_typo(args.left)
    if (args.mu or "").lower() == "none":
        raise ValueError("--mu none would leave the entries without bounds: give a number, auto or certify")
    if args.out is not None and args.error is None:  # a value is not written without its bounds
        args.error = re.sub(r"(?i)(\.\w+(\.gz)?)?$", r".error\g<0>", args.out, count=1)
    return BilinearCommand(args, operands={"B": "rhs", "C": "left"}, blocks=("out", "error")).run()


class BilinearCommand(SolvingCommand):
    def work(self, A: Mat) -> bool:
        args = self.args
        B, C = self.own(problem.load_rhs(args, A)), None
        if args.left not in (None, args.rhs):
            C = self.own(problem.load_columns("--left", args.left, A, args.seed))
        shape = problem.width(B if C is None else C), problem.width(B)
        self._check_room(*shape)
        driver, setting = self.make_driver(A, B)
        setting["left"] = {"source": args.left or args.rhs, "columns": shape[0]}
        with self.watching(driver, setting):
            F, solves = evaluate(driver, B, C)
        solves = replace(solves, converged=F.converged, reason=F.reason)
        contents = report.of_form(setting, F, solves, self.comm, wording.caller(args))
        self.outputs.write(
            contents,
            error=("the bounds were", partial(save_array, values=F.error, comm=self.comm)),
            out=("the value was", partial(save_array, values=F.value, comm=self.comm)),
        )
        saved = {} if self.outputs.attempts.failures else {"value": args.out, "error": args.error}
        job.say(summary.outcome(entries.lines(F, saved), solves, contents))
        self.show_views(driver, solves, contents)
        return F.converged

    def _check_room(self, rows: int, columns: int) -> None:
        args = self.args
        with step(args.rhs, self.comm):
            limits.check_memory(_BYTES_PER_ENTRY * rows * columns, f"a result of {rows} x {columns} entries")
        self.outputs.check_room(
            out=room.block_bytes(args.out or "", rows, columns),
            error=room.block_bytes(args.error or "", rows, columns),
            report=room.report_bytes(rows * columns),
        )
