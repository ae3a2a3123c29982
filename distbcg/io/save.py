"""Blocks and systems, each in one file that appears whole or not at all."""

from __future__ import annotations

import gzip
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import NamedTuple

import scipy.sparse as sp

from .._base.dense import is_dense, local_rows
from .._base.runtime import Array, Comm, Mat, PETSc, Vec, mpi_comm
from .._base.threads import takes_turns
from . import atomic, funnel, ordering
from .errors import Refusal
from .formats import columns, hdf5, matlab, matrix_market, npy, petsc_binary, petsc_info
from .notes import note, warning_of_notes
from .parts import Held, Parts
from .scatter import step
from .source import without_name

# From the block, and whether this is rank 0: the pieces for `funnel.write`.
Pieces = Callable[[Parts, bool], Iterator[bytes]]


class Writer(NamedTuple):
    pieces: Pieces
    begin: Callable[..., None] | None = None  # takes the empty file, and the block's shape and dtype
    by_columns: bool = False  # the way in which `pieces` takes the block
    is_text: bool = False


def _compressed(pieces: Pieces, block: Parts, first: bool) -> Iterator[bytes]:
    """Gzip streams laid end to end are one gzip file."""
    for piece in pieces(block, first):
        yield piece and gzip.compress(piece, compresslevel=6, mtime=0)


_HDF5 = Writer(hdf5.block_pieces, hdf5.begin_block)
_PETSC = Writer(petsc_binary.block_pieces)
_WRITERS = {
    ".mtx": Writer(matrix_market.block_pieces, by_columns=True, is_text=True),
    ".mtx.gz": Writer(partial(_compressed, matrix_market.block_pieces), by_columns=True, is_text=True),
    ".npy": Writer(npy.block_pieces),
    ".csv": Writer(columns.block_pieces, is_text=True),
    ".csv.gz": Writer(partial(_compressed, columns.block_pieces), is_text=True),
    ".mat": Writer(matlab.block_pieces, matlab.begin_block, by_columns=True),
    **dict.fromkeys((".h5", ".hdf5"), _HDF5),
    **dict.fromkeys((".petsc", ".bin", ".dat"), _PETSC),
}
_OTHER_FORMATS = (".npz", ".rb", ".rsa", ".gz", ".bz2", ".xz", ".zip")


@takes_turns
def save_block(path: str | os.PathLike[str], X: Mat | Vec, *, natural: bool | None = None) -> None:
    """Write a dense Mat or a Vec exactly, replacing any earlier file in one step. Collective.

    Args:
        path: The extension chooses the format: .mtx, .csv (either with .gz), .npy, .mat, .h5 or .hdf5, or
            .petsc, .bin or .dat for PETSc binary.
        X: What is written.
        natural: If X has a DMDA, whether to write the grid's natural ordering. That is the default, except
            for a Mat in PETSc binary, which MatLoad does not reorder.

    Raises:
        ValueError: If the file cannot be written, on every rank alike.

    Example:
        >>> import distbcg, numpy as np, tempfile
        >>> result = distbcg.solve(distbcg.gallery.poisson2d(3, 3), np.ones((9, 2)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     distbcg.save_block(f"{folder}/X.npy", result.X)
        ...     np.array_equal(np.load(f"{folder}/X.npy"), result.array)
        True
    """
    if isinstance(X, PETSc.Vec) and X:
        mine, rows = X.array_r.copy(), X.getSize()
    elif is_dense(X):
        mine, rows = local_rows(X), X.getSize()[0]
    else:
        raise TypeError(f"X must be a dense PETSc Mat or a Vec, not {type(X).__name__}")
    path, comm = os.fsdecode(path), mpi_comm(X.getComm())
    with step(path, comm):
        writer = writer_for(path, comm)
    grid, info = ordering.grid_of(X), ""
    if grid is not None and natural is None and writer is _PETSC and mine.ndim == 2:
        with warning_of_notes(path, comm):
            note(
                "a Mat's rows are written as this run's DMDA numbers them, as MatLoad expects; "
                "natural=False confirms that, and natural=True writes the grid's natural ordering"
            )
    elif grid is not None and (natural is None or natural):
        mine = ordering.to_natural(grid, mine)
        info = f"-vecload_block_size {grid.getDof()}\n" * (mine.ndim == 1)
    write_parts(path, writer, Held(mine, rows), comm, info)


def save_array(path: str, values: Array, comm: Comm) -> None:
    """Collective. As `save_block`, for an array that rank 0 has."""
    with step(path, comm):
        writer = writer_for(path, comm)
    write_parts(path, writer, Held(values if comm.rank == 0 else values[:0], len(values)), comm)


def write_parts(path: str, writer: Writer, block: Parts, comm: Comm, info: str = "") -> None:
    """Collective. `info` holds the options to go beside PETSc binary."""
    begin = writer.begin and partial(writer.begin, shape=block.shape, dtype=block.dtype)
    with petsc_info.describing(path, info, comm) if writer is _PETSC else nullcontext():
        funnel.write(path, writer.pieces(block, comm.rank == 0), comm, begin)


def save_system(path: str, A: Mat, B: Mat | None) -> int:
    """Collective. Write A, then B as a Vec or a Mat of its kind, in PETSc binary. Returns A's entry count.

    A's block size goes into PATH.info.
    """
    comm = mpi_comm(A.getComm())
    pieces, entries = _sparse_pieces(A, comm)
    if B is not None:
        pieces = chain(pieces, _rhs_pieces(B, comm))
    block = A.getBlockSize()
    with petsc_info.describing(path, f"-matload_block_size {block}\n" * (block > 1), comm):
        funnel.write(path, pieces, comm)
    return entries


def _sparse_pieces(A: Mat, comm: Comm) -> tuple[Iterator[bytes], int]:
    csr = A.getValuesCSR()
    entries = comm.allreduce(len(csr[2]))
    return petsc_binary.matrix_pieces(csr, A.getSize(), entries, comm.rank == 0), entries


def _rhs_pieces(B: Mat, comm: Comm) -> Iterator[bytes]:
    rows, columns = B.getSize()
    if is_dense(B):
        mine = local_rows(B)
    elif columns in (1, rows):  # a square sparse Mat would be read as a second matrix
        mine = sp.csr_array(B.getValuesCSR()[::-1], shape=(B.getLocalSize()[0], columns)).toarray()
    else:
        return _sparse_pieces(B, comm)[0]
    return petsc_binary.block_pieces(Held(mine[:, 0] if columns == 1 else mine, rows), comm.rank == 0)


def check_block_output(path: str | os.PathLike[str], comm: Comm | None = None) -> None:
    """Collective. Raise ValueError now if `save_block` would refuse this path."""
    path, comm = os.fsdecode(path), mpi_comm(comm)
    with step(path, comm):
        writer_for(path, comm)
        if comm.rank == 0:
            atomic.create_temporary(path).unlink()


def check_system_output(path: str, origin: str, comm: Comm) -> None:
    """Collective. Any name will do for PETSc binary, unless it promises another format."""
    with step(path, comm):
        others = (extension for extension, writer in _WRITERS.items() if writer is not _PETSC)
        if path.lower().endswith((*others, *_OTHER_FORMATS)):
            raise Refusal("the output is PETSc binary, so its name should end in .petsc, .bin or .dat")
        if os.path.realpath(path) == os.path.realpath(without_name(origin)):
            raise Refusal("the output would replace the input")
        if comm.rank == 0:
            atomic.create_temporary(path).unlink()


def writer_for(path: str, comm: Comm) -> Writer:
    for extension, writer in _WRITERS.items():
        if path.lower().endswith(extension):
            if writer is _HDF5 and comm.rank == 0:
                hdf5.library()
            return writer
    raise Refusal(f"the extension must be one of {', '.join(_WRITERS)}")
