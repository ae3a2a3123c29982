"""Matrices of which a file holds one triangle without saying so, and their completion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._base.collective import everywhere
from .._base.exchange import sparse_exchange
from .._base.runtime import MPI, Array, Comm, Mat, PETSc

# Without a .info file, blocks up to this size are looked for.
_LARGEST_BLOCK = 64


@dataclass(frozen=True)
class Triangle:
    upper: bool
    block: int = 1  # MatView of MPISBAIJ writes the blocks on the diagonal whole

    def __str__(self) -> str:
        side = "upper" if self.upper else "lower"
        return f"{side} triangle" + f" of {self.block} x {self.block} blocks" * (self.block > 1)


def find(rows: Array, columns: Array, values: Array, n: int, block: int, comm: Comm) -> Triangle | None:
    """Collective. From this rank's entries, and the file's block size."""
    nonzero = values != 0
    sides = [nonzero & (columns < rows), nonzero & (columns > rows)]
    below, above = comm.allreduce(np.array([np.count_nonzero(side) for side in sides]))
    if not (below and above):
        return Triangle(upper=bool(above)) if below or above else None

    def is_within(size: int, side: Array) -> bool:
        return everywhere(comm, (rows[side] // size == columns[side] // size).all())

    if block > 1 and is_within(block, sides[0]) and not is_within(block, sides[1]):
        return Triangle(True, block)
    if below == above:
        return None
    upper = bool(above > below)
    few, many = sides if upper else sides[::-1]
    reach = comm.allreduce(int(np.abs(rows[few] - columns[few]).max(initial=0)), MPI.MAX)
    for size in range(reach + 1, _LARGEST_BLOCK + 1):
        if n % size == 0 and is_within(size, few) and not is_within(size, many):
            inside = nonzero & (rows // size == columns // size)
            if _are_hermitian(rows[inside], columns[inside], values[inside], size, comm):
                return Triangle(upper, size)
    return None


def complete(A: Mat) -> None:
    """Collective. Add the conjugate transpose of what is off the diagonal."""
    image = A.transpose(PETSc.Mat())
    image.conjugate()
    zero = A.createVecLeft()
    zero.set(0)
    image.setDiagonal(zero)
    A.axpy(1, image, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    zero.destroy()
    image.destroy()


def _are_hermitian(rows: Array, columns: Array, values: Array, size: int, comm: Comm) -> bool:
    """Collective. Whether the blocks on the diagonal are, to rounding, given their entries."""
    # A rank's first and last block may be shared with others, so the parts of each meet on some rank.
    blocks = rows // size
    edge = (blocks == blocks[:1]) | (blocks == blocks[-1:]) if len(rows) else np.zeros(0, bool)
    entries = rows, columns, values
    target = np.where(edge, blocks % comm.size, -1)
    outgoing = {int(rank): [part[target == rank] for part in entries] for rank in np.unique(target[edge])}
    shared = sparse_exchange(comm, outgoing).values()
    i, j, v = (np.concatenate([part[~edge], *(its[k] for its in shared)]) for k, part in enumerate(entries))
    corner = np.unique(i // size, return_inverse=True)[1] * size
    extent = int(corner.max(initial=0)) + size
    D = sp.csr_array((v, (corner + i % size, corner + j % size)), shape=(extent, extent))
    scale = np.sqrt(np.abs(D.diagonal()))
    gap = (D - D.conj().T).tocoo()
    small = np.abs(gap.data) <= 1e-12 * scale[gap.row] * scale[gap.col]
    return everywhere(comm, small.all())
