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
from . import plots, report


class Outputs:
    def __init__(self, args: argparse.Namespace, comm: Comm) -> None:
        self._args, self._comm = args, comm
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

    def write(self, X: Mat, contents: dict[str, Any]) -> None:
        """Collective. X goes first, so that a report never describes an iterate that was not saved."""
        if self._args.out is not None:
            io.save_block(self._args.out, X)
        with together(self._comm):
            if self._args.report is not None and self._comm.rank == 0:
                report.write_json(self._args.report, contents)

    def plot(self, result: Result, setting: dict[str, Any]) -> None:
        with together(self._comm):
            if self._args.plot is not None and self._comm.rank == 0:
                plots.convergence(
                    self._args.plot, result, setting["matrix"]["source"], setting["options"]["stop"]
                )


def _file_of(word: str) -> str:
    """The file that an input names, with or without a `:variable` after it."""
    return os.path.realpath(without_name(word))
