"""Matrices and blocks from files, onto the ranks of a communicator."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.dense import create_dense, local_rows
from .._base.dmda import inherit_dmda
from .._base.runtime import Array, Comm, Mat, PETSc, mpi_comm
from .._base.threads import takes_turns
from . import limits, ordering, recognition, scatter
from .assemble import assemble, sparse_block
from .errors import Refusal
from .notes import note, warning_of_notes
from .scatter import step
from .source import Source


@takes_turns
def load_matrix(path: str | os.PathLike[str], comm: Comm | None = None, *, mirror: bool = False) -> Mat:
    """Read a square matrix. Collective.

    Args:
        path: The format is recognised by content. `file:name` chooses among several matrices.
        comm: By default PETSc's world.
        mirror: A matrix that stores one triangle gains its conjugate transpose; any other stays as it is.

    Returns:
        An AIJ Mat with the row layout that MatLoad gives it.

    Raises:
        ValueError: For a bad file, on every rank alike.

    Example:
        >>> import distbcg, scipy.io, scipy.sparse, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     scipy.io.mmwrite(f"{folder}/A.mtx", scipy.sparse.eye(3))
        ...     distbcg.load_matrix(f"{folder}/A.mtx").getSize()
        (3, 3)
    """
    path, comm = os.fsdecode(path), mpi_comm(comm)
    with warning_of_notes(path, comm):
        mine, start, block = _matrix_rows(path, comm)
    return assemble(path, mine, start, block, comm, mirror)


@takes_turns
def load_block(
    path: str | os.PathLike[str], like: Mat, *, natural: bool | None = None, sparse: bool = False
) -> Mat:
    """Read vectors, one per column. Collective.

    Args:
        path: From a file that holds a system, the right-hand sides. `file:name` chooses something else.
        like: The Mat whose row layout the result gets.
        natural: If `like` has a DMDA, whether the file is in the grid's natural ordering. By default it is,
            except for a Mat in PETSc binary.
        sparse: A file that lists entries gives an AIJ Mat, unless a DMDA reorders the rows.

    Returns:
        A dense Mat, or with `sparse` perhaps an AIJ one.

    Raises:
        ValueError: For a bad file, on every rank alike.

    Example:
        >>> import distbcg, numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/B.npy", np.ones((9, 2)))
        ...     distbcg.load_block(f"{folder}/B.npy", distbcg.gallery.poisson2d(3, 3)).getSize()
        (9, 2)
    """
    if not isinstance(like, PETSc.Mat) or not like:
        raise TypeError(f"like must be a created PETSc Mat, not {type(like).__name__}")
    path, comm = os.fsdecode(path), mpi_comm(like.getComm())
    starts = scatter.row_starts(like)
    grid = ordering.grid_of(like)
    with warning_of_notes(path, comm):
        mine, source, header = _block_rows(path, starts, comm, sparse and grid is None)
        if grid is not None:
            width = mine.shape[1]
            chosen = _natural_columns(source, header, width) if natural is None else [bool(natural)] * width
            if any(chosen):
                mine[:, chosen] = ordering.from_natural(grid, mine[:, chosen])
    if sp.issparse(mine):
        return sparse_block(mine, like)
    block = create_dense(like, mine.shape[1])
    local_rows(block)[...] = mine
    block.stateIncrease()
    inherit_dmda(block, like)
    return block


def has_rhs(path: str | os.PathLike[str], comm: Comm | None = None) -> bool:
    """Collective. Whether a matrix file also carries right-hand sides."""
    path, comm = os.fsdecode(path), mpi_comm(comm)
    with step(path, comm):
        found = comm.rank == 0 and recognition.has_rhs(path)
    return bool(comm.bcast(found))


def rhs_candidates(path: str, A: Mat) -> list[str]:
    """Collective. The names of whatever else in A's file might be right-hand sides."""
    comm = mpi_comm(A.getComm())
    with step(path, comm):
        found = recognition.candidates(path, A.getSize()[0]) if comm.rank == 0 else None
    return list(comm.bcast(found))


def _matrix_rows(path: str, comm: Comm) -> tuple[Any, int, int]:
    """This rank's rows, the first of them, and the block size."""
    whole = plan = None
    with step(path, comm):
        if comm.rank == 0:
            module, source = recognition.find_matrix(path)
            if module.__name__ in recognition.PARALLEL:
                header = module.locate_matrix(source)
                limits.check_square(header.shape)
                plan = header.shape[0], module.__name__, source, header
            else:
                whole = _compressed_rows(module.read_matrix(source))
                plan = whole.shape[0], "", source, None
    n, parallel, source, header = comm.bcast(plan)
    block = getattr(header, "block_size", 1)
    share, rest = divmod(n // block, comm.size)
    ranks = np.arange(comm.size + 1, dtype=np.int64)
    starts = block * (ranks * share + np.minimum(ranks, rest))
    start, stop = map(int, starts[comm.rank : comm.rank + 2])
    if not parallel:
        return scatter.sparse_rows(path, whole, starts, comm), start, block
    with step(path, comm):
        mine = recognition.PARALLEL[parallel].matrix_rows(source, header, start, stop)
    return mine, start, block


def _block_rows(path: str, starts: Array, comm: Comm, sparse: bool) -> tuple[Any, Source, Any]:
    """This rank's rows in the file's order, the file, and its headers if it has a parallel format."""
    n = int(starts[-1])
    start, stop = map(int, starts[comm.rank : comm.rank + 2])
    whole = plan = None
    with step(path, comm):
        if comm.rank == 0:
            module, source = recognition.find_block(path)
            if module.__name__ in recognition.PARALLEL:
                plan = module.__name__, source, module.locate_block(source, n)
            else:
                whole = as_block(module.read_block(source, n), n, sparse)
                plan = "", source, None
    parallel, source, header = comm.bcast(plan)
    if not parallel:
        send = scatter.sparse_rows if comm.bcast(sp.issparse(whole)) else scatter.dense_rows
        mine = send(path, whole, starts, comm)
        del whole
    with step(path, comm):
        if parallel:
            mine = recognition.PARALLEL[parallel].block_rows(source, header, start, stop)
            mine = _converted(mine, sparse)
        limits.check_index(mine.size, "values on one rank")
        limits.check_finite(mine, start)
    return mine, source, header


def _natural_columns(source: Source, header: Any, columns: int) -> list[bool]:
    """Which columns are in natural ordering by convention. PETSc reorders a DMDA's Vecs, and no dense Mat."""
    is_petsc = isinstance(header, list)
    natural = [item.is_vec for item in header for _ in range(item.shape[1])] if is_petsc else [True] * columns
    if not all(natural):
        note(
            "a Mat's rows were taken as this run's DMDA numbers them, as MatLoad does; "
            "natural=False confirms that, and natural=True reads the grid's natural ordering"
        )
    # VecView leaves a .info file, and version 0.1.0 did not.
    elif not is_petsc or source.companion(".info") is None:
        note(
            "its rows were taken in the DMDA's natural ordering; natural=True confirms that, and "
            "natural=False reads what was saved from a block without the DM, or by distbcg 0.1.0"
        )
    return natural


def _compressed_rows(matrix: Any) -> Any:
    limits.check_square(matrix.shape)
    return sp.csr_array(_checked(matrix))


def as_block(block: Any, rows: int, sparse: bool = False) -> Any:
    """What a serial format has read, with two dimensions: CSR if it is sparse and may stay so."""
    limits.check_block(block.shape, rows)
    if not sp.issparse(block):
        limits.check_dense(rows, (*block.shape, 1)[1])
    block = _checked(block)
    return _converted(block if block.ndim == 2 else block.reshape(rows, 1), sparse)


def _converted(block: Any, sparse: bool) -> Any:
    if not sp.issparse(block):
        return limits.scalars(block)
    block.data = limits.scalars(block.data)
    if not sparse:
        limits.check_dense(*block.shape)
        return block.toarray()
    limits.check_columns(block.shape[1])
    block = sp.csr_array(block)
    block.sum_duplicates()
    return block


def _checked(matrix: Any) -> Any:
    """In PETSc's scalar type, and safe to convert: SciPy trusts the indices of compressed formats."""
    if not sp.issparse(matrix):
        return limits.scalars(matrix)
    if hasattr(matrix, "check_format"):
        try:
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("the pointers decrease")
        except ValueError as error:
            raise Refusal(f"an index is out of range ({error})") from error
    matrix.data = limits.scalars(matrix.data)
    return matrix
