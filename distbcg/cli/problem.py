"""The MATRIX and --rhs words of a command line."""

from __future__ import annotations

import argparse
import os
import re
from typing import Any

GALLERY = {"poisson2d": 2, "poisson3d": 3, "elasticity3d": 3}
MATRIX_HELP = "a file, or poisson2d:NXxNY, poisson3d:NXxNYxNZ, elasticity3d:NXxNYxNZ"


def add_arguments(parser: argparse.ArgumentParser, rhs: str | None) -> None:
    parser.add_argument("matrix", metavar="MATRIX", help=MATRIX_HELP)
    default = rhs or "those in the matrix file, else random:1"
    parser.add_argument(
        "--rhs", default=rhs, metavar="FILE|random:M", help=f"right-hand sides (default: {default})"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="seed of random:M (default: 0)")
    parser.add_argument("--mirror", action="store_true", help="complete a matrix stored as one triangle")


def gallery_shape(word: str) -> tuple[str, list[int]] | None:
    """The name and grid of a gallery problem, or None for a file."""
    name, _, grid = word.partition(":")
    if name not in GALLERY or os.path.exists(word):
        return None
    if not re.fullmatch(r"\d+(x\d+)*", grid) or grid.count("x") + 1 != GALLERY[name]:
        raise ValueError(f"{word}: expected {name}:{'x'.join(['NX', 'NY', 'NZ'][: GALLERY[name]])}")
    return name, [int(extent) for extent in grid.split("x")]


def load_matrix(args: argparse.Namespace) -> Any:
    from .. import gallery, io

    shape = gallery_shape(args.matrix)
    return (
        io.load_matrix(args.matrix, mirror=args.mirror)
        if shape is None
        else getattr(gallery, shape[0])(*shape[1])
    )


def load_rhs(args: argparse.Namespace, A: Any) -> Any:
    """B. If the command line names none, `args.rhs` is set to what was taken."""
    from .. import io
    from .._dense import create_dense, local_rows
    from .._random import uniform
    from ..io.source import without_name

    if args.rhs is None:
        in_file = gallery_shape(args.matrix) is None and io.has_rhs(args.matrix, A.getComm())
        args.rhs = without_name(args.matrix) if in_file else "random:1"
    name, _, count = args.rhs.partition(":")
    if name != "random" or os.path.exists(args.rhs):
        return io.load_block(args.rhs, like=A)
    if not count.isdecimal() or int(count) < 1:
        raise ValueError(f"--rhs {args.rhs}: expected random:M with M at least 1")
    _require_room(A, int(count))
    B = create_dense(A, int(count))
    for j, column in enumerate(local_rows(B).T):
        column[:] = uniform(A.getOwnershipRange(), j, args.seed)
    B.stateIncrease()
    return B


def _require_room(A: Any, columns: int) -> None:
    from .._collective import together
    from .._runtime import mpi_comm

    needed = 2 * 8 * max(1, A.getLocalSize()[0]) * columns
    with together(mpi_comm(A.getComm())):
        if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
            raise ValueError(
                f"--rhs random:{columns}: B and X need {needed / 2**30:.3g} GiB on a rank, more than there is"
            )
