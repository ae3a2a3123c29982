"""The solve command: inputs, the monitor, checkpoints and outputs."""

from __future__ import annotations

import argparse
import math
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ... import io
from ..._base.runtime import PETSc, mpi_comm
from ...gallery.names import refuse_typo
from ...intake.database import parse
from ...iteration.monitoring import Glance
from ...options import Options
from ...preconditioners.petsc import PetscPreconditioner
from ...reason import NonFiniteError, UnsymmetricError
from ...result import Progress, Result
from ...solver import BlockCG
from .. import job, petsc_options, problem, wording
from ..flags import SOLVER_FLAGS
from ..output import report, summary
from ..output.files import Outputs
from ..output.progress import make_display
from ..output.views import Views


def run(args: argparse.Namespace) -> int:
    return SolveCommand(args).run()


def _petsc_pc(solver: BlockCG) -> Any:
    inverse = solver._setup.space.pc if solver._setup else None
    return inverse._pc if isinstance(inverse, PetscPreconditioner) else None


class SolveCommand:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.comm = args, mpi_comm(None)
        self.began = time.monotonic()
        self.signalled = job.catch_stop_signals()
        self._options_checked = False
        self._options = self._solver_options()
        self.outputs = Outputs(args, self.comm)
        self.views = Views()

    def _solver_options(self) -> dict[str, Any]:
        args = self.args
        options = {
            name: parse(name, text) for name in SOLVER_FLAGS if (text := getattr(args, name)) is not None
        }
        options |= {"pc": args.pc, "seed": args.seed} | ({"probe": False} if args.no_probe else {})
        refuse_typo(args.rhs)
        if args.checkpoint_every is not None and not (args.out and 0 <= args.checkpoint_every < math.inf):
            raise ValueError("--checkpoint-every needs --out, and a number of seconds that is not negative")
        try:
            options |= petsc_options.solver_options()
            Options(**options)  # before a large matrix is read
        except TypeError as error:
            raise ValueError(str(error)) from None
        return options

    def run(self) -> int:
        args, options = self.args, self._options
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
            self.outputs.check_room(*B.getSize())
            name = PETSc.Options().getString("pc_type", options["pc"] or "none")
            solver = owned(BlockCG(A, **options))
            solver._monitor_is_collective = True
            solver._pc_prefix = ""  # as on any PETSc command line
            setting = report.describe_run(args, A, B, solver._options, name)
            result = self._solve(solver, B, x0, setting)
            stack.callback(result.X.destroy)
            self._check_options()
            contents = report.final(setting, result, self.comm, wording.caller(args))
            self.outputs.write(result.X, contents)
            job.say(summary.outcome(result, contents))
            self.outputs.plot(result, setting)
            with self.outputs.attempts.attempt(ValueError):
                self.views.show(result, contents, _petsc_pc(solver))
        self.outputs.attempts.finish()
        return job.CONVERGED if result.converged else job.NOT_CONVERGED

    def _solve(self, solver: BlockCG, B: Any, x0: Any, setting: dict[str, Any]) -> Result:
        options = solver._options
        mode = "every" if PETSc.Options().hasName("ksp_monitor") else self.args.progress
        display = make_display(mode if self.comm.rank == 0 else "none", options.stop, setting)
        began = saved = time.monotonic()

        def monitor(progress: Progress) -> None:
            nonlocal saved
            self._check_options()
            if self._checkpoint_is_due(progress, saved):
                self.outputs.checkpoint(
                    progress.X, report.checkpoint(setting, progress, time.monotonic() - began)
                )
                saved = time.monotonic()
            if options.monitor is not None:
                options.monitor(progress)
            display.update(progress)

        left = None if options.time_limit is None else max(0.0, options.time_limit - (began - self.began))
        solver._options = replace(options, monitor=Glance(monitor), time_limit=left)
        solver._asked_to_stop = self.signalled
        try:
            return solver.solve(B, x0, out=x0)
        except (NonFiniteError, UnsymmetricError) as error:
            raise ValueError(f"{self._culprit(str(error))}: {error}") from error
        finally:
            display.close()

    def _culprit(self, message: str) -> str:
        return str({"B": self.args.rhs, "x0": self.args.x0}.get(message.split()[0], self.args.matrix))

    def _check_options(self) -> None:
        if not self._options_checked:
            self._options_checked = True
            petsc_options.refuse_unused(self.args)

    def _checkpoint_is_due(self, progress: Progress, saved: float) -> bool:
        """Rank 0's clock decides for all. Iterate 0 is no news, and would replace a better file."""
        every = self.args.checkpoint_every
        return every is not None and self.comm.bcast(
            progress.iteration > 0 and time.monotonic() - saved >= every
        )
