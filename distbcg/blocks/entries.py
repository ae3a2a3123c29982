"""What can be read of a Mat's entries. The answers depend on its type alone, so all ranks agree."""

from __future__ import annotations

import re
from typing import TypeAlias

import numpy as np
import scipy.sparse

from .._base import capi
from .._base.dense import is_dense, read_rows
from .._base.runtime import MPI, Array, Mat, PETSc, is_complex_build, mpi_comm

PLAIN_AIJ = ("seqaij", "mpiaij")
#: With the subtypes that keep its arrays in the host's memory, and differ only in their product.
AIJ = tuple(plain + variant for plain in PLAIN_AIJ for variant in ("", "perm", "sell", "mkl", "crl"))
BLOCKED = ("seqbaij", "mpibaij")
_TRIANGLE = ("seqsbaij", "mpisbaij")
#: Row starts, columns and values.
Triple: TypeAlias = tuple[Array, Array, Array]
#: What 32-bit indices can count, whatever PETSc's are.
MOST_ON_A_RANK = 2**31 - 1


def too_many(things: str, user: str) -> str:
    return f"a rank has over {MOST_ON_A_RANK:,} {things} of A, the most for {user}: use more ranks"


def is_sparse(A: Mat) -> bool:
    """Whether `local_csr` can read A as a sparse matrix."""
    # In complex builds a stored triangle may stand for a symmetric or a Hermitian matrix.
    real = not is_complex_build()
    return A.getType() in AIJ + BLOCKED or (real and A.getType() in _TRIANGLE)


def is_readable(A: Mat) -> bool:
    if A.getType() != "nest":
        return is_sparse(A) or is_dense(A)
    readable = True
    for i, j in np.ndindex(*A.getNestSize()):
        part = A.getNestSubMatrix(i, j)
        readable &= part.getType() in AIJ if part else i != j
        part.destroy()
    return readable


def is_convertible(A: Mat) -> bool:
    """Whether PETSc can make an AIJ copy: of subdomains' matrices, of hypre's, of one on a device."""
    return bool(re.fullmatch(r"is|hypre|(seq|mpi)(sell|aij)\w*", A.getType()))


def local_csr(A: Mat) -> Triple:
    """Collective. A copy of this rank's rows: row starts, global columns, values. Needs `is_readable`."""
    if is_dense(A):
        rows = scipy.sparse.csr_matrix(read_rows(A))
        return rows.indptr, rows.indices, rows.data
    if A.getType() in AIJ + BLOCKED:
        return stored_csr(A)
    csr = _converted(A)
    if A.getType() in _TRIANGLE and A.getBlockSize() > 1:
        _mirror_diagonal_blocks(A, csr)
    return csr


def stored_csr(A: Mat) -> Triple:
    """What `getValuesCSR` gives, which goes row by row, and takes three times as long as a copy."""
    if A.getType() in AIJ and A.assembled and A.getLocalSize()[0]:
        with capi.aij_parts(A) as parts:
            if parts is not None:
                return _joined(A.getOwnershipRangeColumn()[0], *parts)
    return A.getValuesCSR()


def _joined(first: int, own: Triple, rest: Triple | None = None) -> Triple:
    start, column, value = own
    if rest is None:
        return start.copy(), column.copy(), value.copy()
    row = np.repeat(np.arange(len(start) - 1), np.diff(rest[0]))
    places = start[row + (rest[1] >= first)]
    column = np.insert(column, places, rest[1] - first)
    column += first
    return start + rest[0], column, np.insert(value, places, rest[2])


def unknowns_of(nodes: Array, size: int) -> Array:
    """The rows of these nodes, each of which has so many."""
    return (size * nodes[:, None] + np.arange(size)).ravel()


def places_of(start: Array, rows: Array) -> Array:
    """Where the entries of these compressed rows are."""
    lengths = start[rows + 1] - start[rows]
    return np.arange(lengths.sum()) + np.repeat(start[rows] - (np.cumsum(lengths) - lengths), lengths)


def columns_in(A: Mat, rows: Array) -> Array:
    """Those of some of this rank's rows of a square AIJ matrix, in any order."""
    if not len(rows):
        return rows
    first = A.getOwnershipRange()[0]
    with capi.aij_parts(A) as parts:
        if parts is None:
            return np.concatenate([A.getRow(row)[0] for row in rows.tolist()])
        own, *rest = (column[places_of(start, rows - first)] for start, column, _ in parts)
        return np.concatenate([own + first, *rest])


def _converted(A: Mat) -> Triple:
    whole = A.convert("aij", PETSc.Mat())
    try:
        return stored_csr(whole)
    finally:
        whole.destroy()


def _mirror_diagonal_blocks(A: Mat, csr: Triple) -> None:
    """MatMult reads the upper triangle of a diagonal block, but a conversion copies whatever lies below.

    On several ranks it even copies that over the upper triangle, so the blocks come from the rank's own part.
    """
    size, first = A.getBlockSize(), A.getOwnershipRange()[0]

    def in_blocks(start: Array, column: Array, offset: int) -> Array:
        node = np.repeat(np.arange(len(start) - 1) // size, np.diff(start))
        return np.flatnonzero(node == (column - offset) // size)

    where = in_blocks(csr[0], csr[1], first)
    if A.getType() == "seqsbaij":
        stored = csr[2][where]
    else:
        own = A.getDiagonalBlock()
        start, column, value = _converted(own)
        own.destroy()
        stored = value[in_blocks(start, column, 0)]
    if len(stored) != len(where) or len(stored) % size**2:
        return  # the conversion has dropped zeros, and the check of every copy decides
    blocks = stored.reshape(-1, size, size)
    csr[2][where] = (np.triu(blocks) + np.triu(blocks, 1).transpose(0, 2, 1)).ravel()


def diagonal(A: Mat) -> Array | None:
    """Collective. This rank's part of the diagonal (real part), where A can tell it."""
    if A.getType() == "python":
        known = callable(getattr(A.getPythonContext(), "getDiagonal", None))
    else:
        known = A.getType() in _TRIANGLE or is_readable(A)
    if not known:
        return None
    is_hosts = A.getType() == "python"  # whose code may count on its own kind of Vec
    vec = A.createVecLeft() if is_hosts else PETSc.Vec().createMPI(A.getSizes()[0], comm=A.getComm())
    try:
        A.getDiagonal(vec)
        return vec.array_r.real.copy()
    finally:
        vec.destroy()


def nonzeros(A: Mat) -> float | None:
    """Collective. The number of entries of a sparse A, about."""
    if not is_sparse(A):
        return None
    stored = A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return 2 * stored if A.getType() in _TRIANGLE else stored


def has_near_null_space(A: Mat) -> bool:
    near = A.getNearNullSpace()
    found = bool(near)
    near.destroy()
    return found


def aij_like(A: Mat, start: Array, column: Array, value: Array, block_size: int = 0) -> Mat:
    """Collective. These rows, with the layout, block size and near null space of A."""
    csr = start.astype(PETSc.IntType, copy=False), column.astype(PETSc.IntType, copy=False), value
    blocks = tuple(block_size or max(1, size) for size in A.getBlockSizes())
    copy = PETSc.Mat().createAIJ(A.getSizes(), blocks, csr=csr, comm=A.getComm())
    if near := A.getNearNullSpace():
        copy.setNearNullSpace(near)
        near.destroy()
    return copy


def is_solid(A: Mat) -> bool:
    """Collective. Whether neighbourhoods grow as in three dimensions, judged on a few rows of each rank."""
    first, stop = A.getOwnershipRange()

    def grows_fast(seed: int) -> bool:
        seen, front = {seed}, {seed}
        sizes: list[int] = []
        while len(sizes) < 4 and len(seen) < 400:
            rows = (A.getRow(row)[0].tolist() for row in front if first <= row < stop)
            front = set().union(*rows) - seen
            seen |= front
            sizes.append(len(seen))
        return len(seen) >= 400 or sizes[3] > 4.1 * sizes[1]

    return bool(mpi_comm(A.getComm()).allreduce(any(map(grows_fast, some_rows(A))), MPI.LOR))


def some_rows(A: Mat) -> list[int]:
    first, stop = A.getOwnershipRange()
    return [first + int((stop - first) * share) for share in (0.293, 0.457, 0.661) if stop > first]
