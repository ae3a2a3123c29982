"""Blocks and systems written by all ranks into one file, which appears whole or not at all."""

from __future__ import annotations

import gzip
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from .._base.dense import is_dense, local_rows
from .._base.runtime import Array, Comm, Mat, PETSc, Vec, mpi_comm
from . import atomic
from .errors import Refusal
from .formats import matrix_market, npy, petsc_binary
from .scatter import step
from .source import without_name

# Every rank yields the same number of pieces; the file is all first pieces in rank order, and so on.
Writer = Callable[[Array, int, bool], Iterator[bytes]]


def _compressed_pieces(mine: Array, rows: int, first: bool) -> Iterator[bytes]:
    """Gzip streams laid end to end are one gzip file."""
    for piece in matrix_market.block_pieces(mine, rows, first):
        yield piece and gzip.compress(piece, compresslevel=6, mtime=0)


_WRITERS: dict[str, Writer] = {
    ".mtx": matrix_market.block_pieces,
    ".mtx.gz": _compressed_pieces,
    ".npy": npy.block_pieces,
    **dict.fromkeys((".petsc", ".bin", ".dat"), petsc_binary.block_pieces),
}


def save_block(path: str | os.PathLike[str], X: Mat | Vec) -> None:
    """Collective. Write a dense Mat or a Vec exactly, replacing any earlier file in one step.

    The extension chooses the format: .mtx, .mtx.gz, .npy, or .petsc, .bin or .dat for PETSc binary.
    """
    if isinstance(X, PETSc.Vec) and X:
        mine, rows = X.array_r.copy(), X.getSize()
    elif is_dense(X):
        mine, rows = local_rows(X), X.getSize()[0]
    else:
        raise TypeError(f"X must be a dense PETSc Mat or a Vec, not {type(X).__name__}")
    path, comm = os.fsdecode(path), mpi_comm(X.getComm())
    with step(path, comm):
        writer = _writer(path)
    _write(path, writer(mine, rows, comm.rank == 0), comm)


def save_system(path: str, A: Mat, B: Mat | None) -> int:
    """Collective. Write A, then B as a Vec or a dense Mat, in PETSc binary. Returns A's entry count."""
    comm = mpi_comm(A.getComm())
    rows, first = A.getSize()[0], comm.rank == 0
    csr = A.getValuesCSR()
    entries: int = comm.allreduce(len(csr[2]))
    pieces = petsc_binary.matrix_pieces(csr, rows, entries, first)
    if B is not None:
        mine = local_rows(B)
        pieces = chain(
            pieces, petsc_binary.block_pieces(mine[:, 0] if mine.shape[1] == 1 else mine, rows, first)
        )
    _write(path, pieces, comm)
    return entries


def check_block_output(path: str | os.PathLike[str], comm: Comm | None = None) -> None:
    """Collective. Raise ValueError now if `save_block` would refuse this path."""
    path, comm = os.fsdecode(path), mpi_comm(comm)
    with step(path, comm):
        _writer(path)
    with _shared_temporary(path, comm):
        pass


def check_system_output(path: str, origin: str, comm: Comm) -> None:
    """Collective. Any name will do for PETSc binary, unless it promises another format."""
    with step(path, comm):
        if path.lower().endswith(
            (".mtx", ".npy", ".npz", ".mat", ".csv", ".rb", ".rsa", ".gz", ".bz2", ".xz")
        ):
            raise Refusal("the output is PETSc binary, so its name should end in .petsc, .bin or .dat")
        if os.path.realpath(path) == os.path.realpath(without_name(origin)):
            raise Refusal("the output would replace the input")
    with _shared_temporary(path, comm):
        pass


def _writer(path: str) -> Writer:
    for extension, writer in _WRITERS.items():
        if path.lower().endswith(extension):
            return writer
    raise Refusal(f"the extension must be one of {', '.join(_WRITERS)}")


@contextmanager
def _shared_temporary(path: str, comm: Comm) -> Iterator[Path]:
    created = None
    try:
        with step(path, comm):
            if comm.rank == 0:
                created = atomic.create_temporary(path)
        temporary = comm.bcast(created)
        with step(path, comm):
            try:
                temporary.open("r+b").close()
            except FileNotFoundError:
                raise Refusal(
                    f"cannot be written: rank {comm.rank} does not share the folder with rank 0"
                ) from None
        yield temporary
    finally:
        if created is not None:
            created.unlink(missing_ok=True)


def _write(path: str, pieces: Iterator[bytes], comm: Comm) -> None:
    with _shared_temporary(path, comm) as temporary:
        end = 0
        while True:
            with step(path, comm):
                piece = next(pieces, None)
            if piece is None:
                break
            sizes = comm.allgather(len(piece))
            with step(path, comm), temporary.open("r+b") as stream:
                stream.seek(end + sum(sizes[: comm.rank]))
                stream.write(piece)
            end += sum(sizes)
        # Each node has its own cache to flush.
        with step(path, comm), temporary.open("r+b") as stream:
            os.fsync(stream.fileno())
        with step(path, comm):
            if comm.rank == 0:
                atomic.commit(temporary, path)
