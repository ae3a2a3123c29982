"""Digests of A, B and M that depend on their values alone: not on the ranks, the storage or the numbering.

Each is the sum of a hash of every entry that is not zero, with its place. Functions are collective.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from .._base.random import TEST_RIGHT, mix, numbers, uniform
from .._base.runtime import Array, Comm, Mat, PETSc, mpi_comm
from ..blocks import entries
from ..blocks.operators import BlockOperators
from ..intake.sources import Source, Sparse

#: Global rows, columns and values, which broadcast to one shape.
Entries = tuple[Array, Array, Array]

_AT_A_TIME = 1 << 16


def of_matrix(A: Mat) -> str:
    """Needs `entries.is_readable`."""
    start, column, value = entries.local_csr(A)
    return _digest(mpi_comm(A.getComm()), _compressed(start, column, value, A.getOwnershipRange()[0]))


def of_columns(B: Source, A: Mat) -> str:
    comm, rows = mpi_comm(A.getComm()), numbers(A.getOwnershipRange())
    if isinstance(B, Sparse):
        by_columns = _compressed(B.rows.indptr, B.rows.indices, B.rows.data, 0)
        return _digest(comm, ((rows[row], column, value) for column, row, value in by_columns))
    return _digest(comm, _expanded(B, rows))


def of_preconditioner(ops: BlockOperators) -> str:
    """From M⁻¹x for a random x, in which no scaling hides a row. A difference in the last bit counts."""
    x, y, rows = ops.loose_block(1), ops.loose_block(1), numbers(ops.matrix.numbers)
    x.array[...] = (uniform(rows, TEST_RIGHT)[:, None] - 0.5) / ops.diagonal_weight
    ops.pc.apply(x, y)
    return _digest(ops.comm, [(rows, np.array([ops.dimension]), y.array[:, 0])])


def _compressed(start: Array, index: Array, value: Array, first: int) -> Iterator[Entries]:
    for low in range(0, len(value), _AT_A_TIME):
        span = slice(low, min(low + _AT_A_TIME, len(value)))
        places = np.arange(span.start, span.stop, dtype=start.dtype)
        yield first + start.searchsorted(places, "right") - 1, index[span], value[span]


def _expanded(B: Source, rows: Array) -> Iterator[Entries]:
    width = _AT_A_TIME // (len(rows) + 1) + 1
    for first in range(0, B.width, width):
        columns = range(B.width)[first : first + width]
        B.expand(columns, part := np.empty((len(rows), len(columns)), PETSc.ScalarType, order="F"))
        yield rows[:, None], np.array(columns), part


def _digest(comm: Comm, parts: Iterable[Entries]) -> str:
    total = 0
    for row, column, value in parts:
        hashes = mix(mix(row.astype(np.uint64) + np.uint64(1)) + column.astype(np.uint64))
        for half in (value.real, value.imag) if value.dtype.kind == "c" else (value,):
            hashes = mix(hashes + (half + 0.0).view(np.uint64))  # without the sign of a zero
        total += int(hashes.sum(where=value != 0))
    return f"{comm.allreduce(total) % 2**64:016x}"
