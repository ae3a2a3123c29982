"""What a file may claim: sizes that fit the memory and the PETSc build, and values that it can hold."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.memory import memory
from .._base.runtime import Array, PETSc
from .errors import Refusal

# Peak bytes while loading: the parsed entries, their compressed rows and PETSc's copy.
BYTES_PER_ROW = 64
BYTES_PER_ENTRY = 40
# What a solve keeps of each column, at the least: its figures, and PETSc's table of columns.
BYTES_PER_COLUMN = 64


def check_memory(needed: int, what: str) -> None:
    if needed > 2**20 and needed > (limit := memory()):
        raise Refusal(
            f"{what} would need {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB"
        )


def check_sparse(rows: int, entries: int) -> None:
    """Whether one rank can hold so many rows and entries."""
    check_memory(BYTES_PER_ROW * rows + BYTES_PER_ENTRY * entries, f"{rows} rows with {entries} entries")


def check_dense(rows: int, columns: int) -> None:
    check_memory(3 * 8 * rows * columns, f"a dense {rows} x {columns} array")


def check_columns(columns: int) -> None:
    """Of a sparse block, whose file can claim any number at no cost."""
    check_index(columns, "columns")
    check_memory(BYTES_PER_COLUMN * columns, f"{columns} columns")


def check_index(count: int, what: str) -> None:
    if count > np.iinfo(PETSc.IntType).max:
        raise Refusal(f"{count} {what} need a PETSc built with 64-bit indices")


def check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise Refusal(f"the matrix is {' x '.join(map(str, shape)) or 'a scalar'}, which is not square")
    if shape[0] == 0:
        raise Refusal("the matrix is empty (0 x 0)")
    check_index(shape[0], "rows")


def check_block(shape: tuple[int, ...], rows: int) -> None:
    if len(shape) not in (1, 2):
        raise Refusal(f"the array has {len(shape)} dimensions, but a block has one or two")
    height, width = (*shape, 1)[:2]
    if height != rows:
        hint = "; it looks transposed: store one vector per column" if width == rows else ""
        raise Refusal(f"the block is {height} x {width}, but the matrix has {rows} rows{hint}")
    if width == 0:
        raise Refusal("the block has no columns")


def check_finite(part: Any, top: int, left: int = 0) -> None:
    """`part` is dense or CSR, and starts at this row and column of the file's array."""
    if np.isfinite(part.data if sp.issparse(part) else part).all():
        return
    if sp.issparse(part):
        k = np.isfinite(part.data).argmin()
        i, j = np.searchsorted(part.indptr, k, "right") - 1, part.indices[k]
    else:
        i, j = np.argwhere(~np.isfinite(part))[0]
    raise Refusal(f"the entry in row {top + i + 1}, column {left + j + 1} is {part[i, j]}")


def scalars(values: Array) -> Array:
    """The values in PETSc's scalar type."""
    if values.dtype.kind not in "biufc":
        raise Refusal(f"it holds {values.dtype} data, not numbers")
    if values.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        if values.imag.any():
            raise Refusal(
                "it holds complex values, but this PETSc is built for real ones; use a complex build"
            )
        values = values.real
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(PETSc.ScalarType, copy=False)
