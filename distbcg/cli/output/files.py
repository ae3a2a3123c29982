"""The files that a solve writes: checked before the solve, and written whole or not at all."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from typing import Any

from ... import io
from ..._base.collective import together
from ..._base.runtime import Comm
from ..._base.stages import stage
from ...io.atomic import check_writable
from ...io.source import without_name
from ...result import Result
from .. import job, problem
from . import plots, room, writers

#: Collective. Writes a block to the path.
Save = Callable[[str], None]


class Outputs:
    """Files go by the names of their flags. A flag that was not given is passed over."""

    def __init__(self, args: argparse.Namespace, comm: Comm, blocks: tuple[str, ...]) -> None:
        self._args, self._comm = args, comm
        self._paths = {
            name: path
            for name in (*blocks, "report", "plot", "state")
            if (path := getattr(args, name, None)) is not None
        }
        self.attempts = job.Attempts()
        self._warned: set[str] = set()
        self._unsaved: list[str] = []
        with together(comm):
            if comm.rank == 0:
                self._check()
        for name in blocks:
            if name in self._paths:
                io.check_block_output(self._paths[name], comm)

    def _check(self) -> None:
        args, paths = self._args, self._paths
        inputs = {"MATRIX": args.matrix, "--rhs": args.rhs, "--left": getattr(args, "left", None)}
        taken = {_file_of(path): name for name, path in inputs.items() if path}
        # Continuing in place is the purpose of --x0, so --out may replace that.
        if (x0 := getattr(args, "x0", None)) and _file_of(x0) != os.path.realpath(paths.get("out", "")):
            taken.setdefault(_file_of(x0), "--x0")
        for name, path in paths.items():
            if (other := taken.setdefault(os.path.realpath(path), f"--{name}")) != f"--{name}":
                raise ValueError(f"{path}: --{name} would overwrite {other}")
        for name in ("report", "state"):
            if name in paths:
                check_writable(paths[name])
        if "plot" in paths:
            plots.check(paths["plot"])

    def check_room(self, **sizes: int | tuple[int, ...]) -> None:
        """Collective."""
        with together(self._comm):
            if self._comm.rank == 0:
                room.check({self._paths[name]: size for name, size in sizes.items() if name in self._paths})

    def checkpoint(self, contents: dict[str, Any], save: Save) -> None:
        """Collective. X goes first, so that this report never describes an iterate that was not saved."""
        try:
            if "out" in self._paths:
                save(self._paths["out"])
            self._write_report(contents, [])
        except (ValueError, OSError) as error:
            self._warn_of_checkpoint(error)

    def state_failed(self, error: Exception, is_checkpoint: bool) -> None:
        if is_checkpoint:
            self._warn_of_checkpoint(error)
        else:
            self.attempts.failures.append(error)
            self._unsaved.append(f"the state was not saved: {error}")

    def _warn_of_checkpoint(self, error: Exception) -> None:
        if self._comm.rank == 0 and str(error) not in self._warned:
            self._warned.add(str(error))
            job.warn(f"warning: a checkpoint failed, and the solve goes on: {error}")

    @stage("writing")
    def write(self, contents: dict[str, Any], **blocks: tuple[str, Save]) -> None:
        """Collective. Each block has the words that "not saved" would follow. Failures wait in `attempts`."""
        unsaved = self._unsaved
        for name, (subject, save) in blocks.items():
            before = len(self.attempts.failures)
            with self.attempts.attempt(ValueError, OSError):
                if name in self._paths:
                    save(self._paths[name])
            unsaved += [f"{subject} not saved: {error}" for error in self.attempts.failures[before:]]
        with self.attempts.attempt():
            self._write_report(contents, unsaved)

    def _write_report(self, contents: dict[str, Any], unsaved: list[str]) -> None:
        with together(self._comm):
            if "report" in self._paths and self._comm.rank == 0:
                warnings = [*problem.DOUBTS, *contents["warnings"], *unsaved]
                writers.write_json(self._paths["report"], {**contents, "warnings": warnings})

    def plot(self, result: Result, setting: dict[str, Any]) -> None:
        with self.attempts.attempt(), together(self._comm):
            if self._args.plot is not None and self._comm.rank == 0:
                plots.convergence(
                    self._args.plot, result, setting["matrix"]["source"], setting["options"]["stop"]
                )


def _file_of(word: str) -> str:
    """The file that an input names, with or without a `:variable` after it."""
    return os.path.realpath(without_name(word))
