"""The MATRIX and --rhs words of a command line."""

from __future__ import annotations

import argparse
import os
from typing import Any

from .. import gallery, io
from .._base.collective import together
from .._base.dense import create_dense, local_rows
from .._base.random import uniform
from .._base.runtime import mpi_comm
from ..gallery.names import gallery_shape
from ..io import limits
from ..io.source import without_name


def load_matrix(args: argparse.Namespace) -> Any:
    shape = gallery_shape(args.matrix)
    return (
        io.load_matrix(args.matrix, mirror=args.mirror)
        if shape is None
        else getattr(gallery, shape[0])(*shape[1])
    )


def load_rhs(args: argparse.Namespace, A: Any) -> Any:
    """B. If the command line names none, `args.rhs` is set to what was taken."""
    if args.rhs is None:
        in_file = gallery_shape(args.matrix) is None and io.has_rhs(args.matrix, A.getComm())
        args.rhs = without_name(args.matrix) if in_file else "random:1"
    name, _, count = args.rhs.partition(":")
    if name not in ("random", "electrodes") or os.path.exists(args.rhs):
        return io.load_block(args.rhs, like=A)
    if not count.isdecimal() or int(count) < 1:
        raise ValueError(f"--rhs {args.rhs}: expected {name}:M with M at least 1")
    _require_room(A, int(count), args.rhs)
    if name == "electrodes":
        return gallery.electrodes(A, int(count), args.seed)
    B = create_dense(A, int(count))
    for j, column in enumerate(local_rows(B).T):
        column[:] = uniform(A.getOwnershipRange(), j, args.seed)
    B.stateIncrease()
    return B


def _require_room(A: Any, columns: int, word: str) -> None:
    needed = 2 * 8 * max(1, A.getLocalSize()[0]) * columns
    with together(mpi_comm(A.getComm())):
        if needed > limits.memory():
            raise ValueError(
                f"--rhs {word}: B and X need {needed / 2**30:.3g} GiB on a rank, more than there is"
            )
