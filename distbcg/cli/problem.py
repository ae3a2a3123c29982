"""The MATRIX, --rhs and --left words of a command line."""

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
from .._base.stages import stage
from ..gallery.names import gallery_shape
from ..io import limits
from ..io.load import rhs_candidates
from ..io.notes import FileWarning
from ..io.source import without_name
from ..iteration.plan import BATCH_COLUMNS
from . import job, wide

#: What rank 0 has warned of while reading, for the report.
DOUBTS: list[str] = []


def show_file_warnings() -> None:
    """From now on a doubt about a file is one plain line, however often the file is read."""
    DOUBTS.clear()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, FileWarning):
            usual(message, category, *where, **more)
        else:
            _doubt(str(message))

    warnings.showwarning = show


def _doubt(text: str) -> None:
    if text not in DOUBTS:
        DOUBTS.append(text)
        job.warn(f"warning: {text}")


@stage("reading")
def load_matrix(args: argparse.Namespace) -> Any:
    show_file_warnings()
    shape = gallery_shape(args.matrix)
    return (
        io.load_matrix(args.matrix, mirror=args.mirror)
        if shape is None
        else getattr(gallery, shape[0])(*shape[1])
    )


@stage("reading")
def load_rhs(args: argparse.Namespace, A: Any, sparse: bool = True, lazy: bool = False) -> Any:
    """B. If the command line names none, `args.rhs` is set to what was taken."""
    if args.rhs is None:
        args.rhs = _default_rhs(args.matrix, A)
    return load_columns("--rhs", args.rhs, A, args.seed, sparse, lazy)


def load_columns(flag: str, word: str, A: Any, seed: int, sparse: bool = True, lazy: bool = False) -> Any:
    """A Mat, which may be AIJ if `sparse`. If `lazy`, many random columns are a `Source` instead."""
    name, _, count = word.partition(":")
    if name not in ("random", "electrodes") or os.path.exists(word):
        return io.load_block(word, like=A, sparse=sparse)
    if not count.isdecimal() or (columns := int(count)) < 1:
        raise ValueError(f"{flag} {word}: expected {name}:M with M at least 1")
    is_held = not ((lazy if name == "random" else sparse) and wide.is_wide(A, columns))
    _require_room(A, columns, columns if is_held else BATCH_COLUMNS, f"{flag} {word}")
    if name == "electrodes":
        return gallery.electrodes(A, columns, seed, sparse=sparse)
    if not is_held:
        return wide.Random(A, columns, seed)
    B = create_dense(A, columns)
    fill_uniform(local_rows(B), A.getOwnershipRange(), seed)
    B.stateIncrease()
    return B


def width(B: Any) -> int:
    return int(B.width if isinstance(B, wide.Random) else B.getSize()[1])


def _default_rhs(matrix: str, A: Any) -> str:
    if gallery_shape(matrix) is None:
        path = without_name(matrix)
        if io.has_rhs(matrix, A.getComm()):
            return path
        if (names := rhs_candidates(matrix, A)) and A.getComm().rank == 0:
            choices = " or ".join(f"--rhs {shlex.quote(f'{path}:{name}')}" for name in names[:6])
            more = f" (and {len(names) - 6} more)" * (len(names) > 6)
            _doubt(f"without --rhs the right-hand side is random; the file offers {choices}{more}")
    return "random:1"


def _require_room(A: Any, columns: int, held: int, words: str) -> None:
    needed = 2 * np.dtype(PETSc.ScalarType).itemsize * max(1, A.getLocalSize()[0]) * held
    needed += limits.BYTES_PER_COLUMN * columns
    with together(mpi_comm(A.getComm())):
        if needed > limits.memory():
            raise ValueError(f"{words}: B and X need {needed / 2**30:.3g} GiB on a rank, more than there is")
