"""What the commands that run the solver share: options, signals, the time limit, progress and the end."""

from __future__ import annotations

import argparse
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from .._base.runtime import Mat, PETSc, mpi_comm
from ..gallery.names import refuse_typo
from ..intake.database import parse
from ..iteration.driver import Checkpoints, Driver, Hooks
from ..iteration.monitoring import ReadOnlyMonitor
from ..options import Options
from ..reason import NonFiniteError, UnsymmetricError
from ..result import Progress, Result
from . import job, petsc_options, problem
from .flags import SOLVER_FLAGS
from .output import report
from .output.files import Outputs
from .output.progress import make_display
from .output.views import Views

# Seconds. On many ranks an update of the display would take as long as a step.
_DISPLAY_PAUSE = 0.05


class SolvingCommand(ABC):
    def __init__(self, args: argparse.Namespace, operands: dict[str, str], blocks: tuple[str, ...]) -> None:
        """`operands` maps the solver's names to flags, and `blocks` has the flags of the blocks to write."""
        self.args, self.comm, self._operands = args, mpi_comm(None), operands
        self._began = time.monotonic()
        self._signalled = job.catch_stop_signals()
        self._options_checked = False
        self._owned = ExitStack()
        self.options = self._solver_options()
        self.outputs = Outputs(args, self.comm, blocks)
        self._views = Views()

    def _solver_options(self) -> dict[str, Any]:
        args = self.args
        options = {
            name: parse(name, text)
            for name in SOLVER_FLAGS
            if (text := getattr(args, name, None)) is not None
        }
        options |= {"pc": args.pc, "seed": args.seed} | ({"probe": False} if args.no_probe else {})
        if getattr(args, "memory_limit", None) is not None:
            options["memory_limit"] = args.memory_limit
        refuse_typo(args.rhs)
        try:
            options |= petsc_options.solver_options()
            Options(**options)  # before a large matrix is read
        except TypeError as error:
            raise ValueError(str(error)) from None
        return options

    def run(self) -> int:
        with self._owned:
            converged = self.work(self.own(problem.load_matrix(self.args)))
        self.outputs.attempts.finish()
        return job.CONVERGED if converged else job.NOT_CONVERGED

    @abstractmethod
    def work(self, A: Mat) -> bool:
        """Solve, print and write. Returns whether it has converged."""

    def own(self, value: Any) -> Any:
        """Whatever can be destroyed is, when the command ends."""
        if hasattr(value, "destroy"):
            self._owned.callback(value.destroy)
        return value

    def make_driver(
        self, A: Mat, B: Any, checkpoints: Checkpoints | None = None
    ) -> tuple[Driver, dict[str, Any]]:
        """With the report's description of the run."""
        name = PETSc.Options().getString("pc_type", self.options["pc"] or "none")
        # A preconditioner's options have no prefix, as on any PETSc command line.
        hooks = Hooks("", self._signalled, checkpoints, monitor_is_collective=True)
        driver = self.own(Driver(A, self.options, hooks))
        return driver, report.describe_run(self.args, A, problem.width(B), driver.options, name)

    @contextmanager
    def watching(
        self, driver: Driver, setting: dict[str, Any], also: Callable[[Progress], None] | None = None
    ) -> Iterator[None]:
        """A solve in this block shows its progress, and stops at the command's time limit."""
        options = driver.options
        mode = "every" if PETSc.Options().hasName("ksp_monitor") else self.args.progress
        display = make_display(mode if self.comm.rank == 0 else "none", options.stop, setting)

        def monitor(progress: Progress) -> None:
            self._check_options()
            for call in filter(None, (also, options.monitor, display.update)):
                call(progress)

        spent = time.monotonic() - self._began
        left = None if options.time_limit is None else max(0.0, options.time_limit - spent)
        pause = 0 if also or options.monitor or mode == "every" else _DISPLAY_PAUSE
        driver.options = replace(options, monitor=ReadOnlyMonitor(monitor, pause), time_limit=left)
        try:
            yield
        except (NonFiniteError, UnsymmetricError) as error:
            culprit = getattr(self.args, self._operands.get(str(error).split()[0], "matrix"))
            raise ValueError(f"{culprit}: {error}") from error
        finally:
            display.close()
        self._check_options()

    def show_views(self, driver: Driver, result: Result, contents: dict[str, Any]) -> None:
        assert driver.cache.setup is not None
        with self.outputs.attempts.attempt(ValueError):
            self._views.show(result, contents, driver.cache.setup.ops.pc.describe())

    def _check_options(self) -> None:
        if not self._options_checked:
            self._options_checked = True
            petsc_options.refuse_unused(self.args)
