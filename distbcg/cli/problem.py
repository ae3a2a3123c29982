"""The MATRIX and --rhs words of a command line."""

from __future__ import annotations

import argparse
import os
import shlex
import warnings
from typing import Any

import numpy as np

from .. import gallery, io
from .._base.collective import together
from .._base.dense import create_dense, local_rows
from .._base.random import fill_uniform
from .._base.runtime import PETSc, mpi_comm
from ..gallery.names import gallery_shape
from ..io import limits
from ..io.load import rhs_candidates
from ..io.notes import FileWarning
from ..io.source import without_name
from . import job


def show_file_warnings() -> None:
    """From now on a doubt about a file is one plain line, however often the file is read."""
    shown: set[str] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, FileWarning):
            usual(message, category, *where, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            job.warn(f"warning: {message}")

    warnings.showwarning = show


def load_matrix(args: argparse.Namespace) -> Any:
    show_file_warnings()
    shape = gallery_shape(args.matrix)
    return (
        io.load_matrix(args.matrix, mirror=args.mirror)
        if shape is None
        else getattr(gallery, shape[0])(*shape[1])
    )


def load_rhs(args: argparse.Namespace, A: Any) -> Any:
    """B. If the command line names none, `args.rhs` is set to what was taken."""
    if args.rhs is None:
        args.rhs = _default_rhs(args.matrix, A)
    name, _, count = args.rhs.partition(":")
    if name not in ("random", "electrodes") or os.path.exists(args.rhs):
        return io.load_block(args.rhs, like=A)
    if not count.isdecimal() or int(count) < 1:
        raise ValueError(f"--rhs {args.rhs}: expected {name}:M with M at least 1")
    _require_room(A, int(count), args.rhs)
    if name == "electrodes":
        return gallery.electrodes(A, int(count), args.seed)
    B = create_dense(A, int(count))
    fill_uniform(local_rows(B), A.getOwnershipRange(), args.seed)
    B.stateIncrease()
    return B


def _default_rhs(matrix: str, A: Any) -> str:
    if gallery_shape(matrix) is None:
        path = without_name(matrix)
        if io.has_rhs(matrix, A.getComm()):
            return path
        if (names := rhs_candidates(matrix, A)) and A.getComm().rank == 0:
            choices = " or ".join(f"--rhs {shlex.quote(f'{path}:{name}')}" for name in names[:6])
            more = f" (and {len(names) - 6} more)" * (len(names) > 6)
            job.warn(f"warning: without --rhs the right-hand side is random; the file offers {choices}{more}")
    return "random:1"


def _require_room(A: Any, columns: int, word: str) -> None:
    needed = 2 * np.dtype(PETSc.ScalarType).itemsize * max(1, A.getLocalSize()[0]) * columns
    with together(mpi_comm(A.getComm())):
        if needed > limits.memory():
            raise ValueError(
                f"--rhs {word}: B and X need {needed / 2**30:.3g} GiB on a rank, more than there is"
            )
