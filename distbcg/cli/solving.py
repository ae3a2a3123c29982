"""The solve command at work: inputs, the monitor, checkpoints and outputs."""

from __future__ import annotations

import argparse
import math
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from .. import io
from .._runtime import PETSc, mpi_comm
from ..blocks.preconditioner import create_pc
from ..database import parse, read_options
from ..options import Options
from ..reason import NonFiniteError, UnsymmetricError
from ..result import Progress, Result
from ..solver import BlockCG
from . import job, petsc_options, problem, report, summary
from .outputs import Outputs
from .progress import make_display
from .solve import SOLVER_FLAGS


class SolveCommand:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.comm = args, mpi_comm(None)
        self.began = time.monotonic()
        self.signalled = job.catch_stop_signals()
        self._options_checked = False

    def _solver_options(self) -> dict[str, Any]:
        args = self.args
        options = {
            name: parse(name, text) for name in SOLVER_FLAGS if (text := getattr(args, name)) is not None
        }
        options |= petsc_options.ksp_habits() | ({"probe": False} if args.no_probe else {})
        options |= {"pc": args.pc} | read_options("", PETSc.COMM_WORLD)
        if args.checkpoint_every is not None and not (args.out and 0 <= args.checkpoint_every < math.inf):
            raise ValueError("--checkpoint-every needs --out, and a number of seconds that is not negative")
        try:
            Options(**options)  # before a large matrix is read
        except TypeError as error:
            raise ValueError(str(error)) from None
        return options

    def run(self) -> int:
        args, options = self.args, self._solver_options()
        self.outputs = Outputs(args, self.comm)
        with ExitStack() as stack:

            def owned(value: Any) -> Any:
                stack.callback(value.destroy)
                return value

            A = owned(problem.load_matrix(args))
            B = owned(problem.load_rhs(args, A))
            x0 = owned(io.load_block(args.x0, like=A)) if args.x0 else None
            if x0 is not None and x0.getSize() != B.getSize():
                raise ValueError(
                    f"{args.x0}: the guess has {x0.getSize()[1]} columns, but B has {B.getSize()[1]}"
                )
            setup_began = time.monotonic()
            name = PETSc.Options().getString("pc_type", options["pc"] or "none")
            options["pc"] = None if name == "none" else owned(create_pc(A, name, ""))
            pc_seconds = time.monotonic() - setup_began
            solver = owned(BlockCG(A, **options))
            self.setting = report.describe_run(args, A, B, solver._options, name)
            result = self._solve(solver, B, x0)
            stack.callback(result.X.destroy)
            self._check_options()
            contents = report.final(self.setting, result, pc_seconds, self.comm)
            self.outputs.write(result.X, contents)
            job.say(summary.outcome(result, contents))
            self.outputs.plot(result, self.setting)
        return job.CONVERGED if result.converged else job.NOT_CONVERGED

    def _solve(self, solver: BlockCG, B: Any, x0: Any) -> Result:
        options = solver._options
        mode = "every" if PETSc.Options().hasName("ksp_monitor") else self.args.progress
        self.display = make_display(mode if self.comm.rank == 0 else "none", options.stop, self.setting)
        self._their_monitor, self._saved = options.monitor, time.monotonic()
        self._solve_began = self._saved
        left = (
            None if options.time_limit is None else max(0.0, options.time_limit - (self._saved - self.began))
        )
        solver._options = replace(options, monitor=self._monitor, time_limit=left)
        solver._asked_to_stop = self.signalled
        try:
            return solver.solve(B, x0, out=x0)
        except (NonFiniteError, UnsymmetricError) as error:
            raise ValueError(f"{self._culprit(str(error))}: {error}") from error
        finally:
            self.display.close()

    def _culprit(self, message: str) -> str:
        return str({"B": self.args.rhs, "x0": self.args.x0}.get(message.split()[0], self.args.matrix))

    def _check_options(self) -> None:
        if not self._options_checked:
            self._options_checked = True
            petsc_options.refuse_unused(self.args.petsc_words)

    def _monitor(self, progress: Progress) -> None:
        self._check_options()
        if self.args.checkpoint_every is not None:
            # Rank 0's clock decides for all. Iterate 0 is no news, and would replace a better file.
            due = progress.iteration > 0 and time.monotonic() - self._saved >= self.args.checkpoint_every
            if self.comm.bcast(due):
                seconds = time.monotonic() - self._solve_began
                self.outputs.write(progress.X, report.checkpoint(self.setting, progress, seconds))
                self._saved = time.monotonic()
        if self._their_monitor is not None:
            self._their_monitor(progress)
        self.display.update(progress)
