"""The files that the solve command writes: checked before the solve, and written whole or not at all."""

from __future__ import annotations

import argparse
import os
from typing import Any

from ... import io
from ..._base.collective import together
from ..._base.runtime import Comm, Mat
from ...io.atomic import check_writable
from ...io.source import without_name
from ...result import Result
from .. import job
from . import plots, room, writers


class Outputs:
    def __init__(self, args: argparse.Namespace, comm: Comm) -> None:
        self._args, self._comm = args, comm
        self.attempts = job.Attempts()
        self._warned: set[str] = set()
        with together(comm):
            if comm.rank == 0:
                self._check()
        if args.out is not None:
            io.check_block_output(args.out, comm)

    def _check(self) -> None:
        args = self._args
        inputs = {"MATRIX": args.matrix, "--rhs": args.rhs}
        taken = {_file_of(path): name for name, path in inputs.items() if path}
        for name, path in (("--out", args.out), ("--report", args.report), ("--plot", args.plot)):
            if path is not None and (other := taken.setdefault(os.path.realpath(path), name)) != name:
                raise ValueError(f"{path}: {name} would overwrite {other}")
            if name == "--out" and args.x0:  # continuing in place is the purpose of --x0
                taken.setdefault(_file_of(args.x0), "--x0")
        if args.report is not None:
            check_writable(args.report)
        if args.plot is not None:
            plots.check(args.plot)

    def check_room(self, rows: int, columns: int) -> None:
        """Collective."""
        args, sizes = self._args, {}
        if args.out is not None:
            sizes[args.out] = room.block_bytes(args.out, rows, columns)
        if args.report is not None:
            sizes[args.report] = room.report_bytes(columns)
        with together(self._comm):
            if self._comm.rank == 0:
                room.check(sizes)

    def checkpoint(self, X: Mat, contents: dict[str, Any]) -> None:
        """Collective. X goes first, so that this report never describes an iterate that was not saved."""
        try:
            io.save_block(self._args.out, X)
            self._write_report(contents)
        except (ValueError, OSError) as error:
            if self._comm.rank == 0 and str(error) not in self._warned:
                self._warned.add(str(error))
                job.warn(f"warning: a checkpoint failed, and the solve goes on: {error}")

    def write(self, X: Mat, contents: dict[str, Any]) -> None:
        """Collective. Failures wait in `attempts`."""
        with self.attempts.attempt(ValueError, OSError):
            if self._args.out is not None:
                io.save_block(self._args.out, X)
        unsaved = [f"the solution was not saved: {error}" for error in self.attempts.failures]
        with self.attempts.attempt():
            self._write_report({**contents, "warnings": [*contents["warnings"], *unsaved]})

    def _write_report(self, contents: dict[str, Any]) -> None:
        with together(self._comm):
            if self._args.report is not None and self._comm.rank == 0:
                writers.write_json(self._args.report, contents)

    def plot(self, result: Result, setting: dict[str, Any]) -> None:
        with self.attempts.attempt(), together(self._comm):
            if self._args.plot is not None and self._comm.rank == 0:
                plots.convergence(
                    self._args.plot, result, setting["matrix"]["source"], setting["options"]["stop"]
                )


def _file_of(word: str) -> str:
    """The file that an input names, with or without a `:variable` after it."""
    return os.path.realpath(without_name(word))
