"""One block in any form that users pass it, and checks that all arguments share."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import together
from .._base.dense import is_dense, read_rows
from .._base.runtime import Comm, Mat, PETSc, is_complex_build
from ..blocks import entries, kernels
from ..reason import NonFiniteError


def kind_of(value: Any) -> str:
    return (
        "a destroyed or empty object"
        if isinstance(value, PETSc.Object) and not value
        else type(value).__name__
    )


def check_scalars(name: str, dtype: Any) -> None:
    if dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {dtype}")
    if dtype.kind == "c" and not is_complex_build():
        raise TypeError(f"{name} is complex, but this PETSc is built for real numbers")


def read_block(name: str, value: Any, A: Mat, may_be_sparse: bool = False) -> Any:
    """Not collective. This rank's rows as a two-dimensional array, without a copy where possible.

    A sparse matrix gives a copy in CSC form.
    """
    rows: Any
    is_aij = may_be_sparse and isinstance(value, PETSc.Mat) and value and value.getType() in entries.AIJ
    if (is_aij or is_dense(value)) and value.getSize()[0] != A.getSize()[0]:
        raise ValueError(f"{name} has {value.getSize()[0]} rows, but A has {A.getSize()[0]}")
    if isinstance(value, list | tuple) and any(isinstance(item, PETSc.Vec) for item in value):
        if not all(isinstance(item, PETSc.Vec) and item for item in value):
            raise TypeError(f"{name} must hold nothing but Vecs if it holds one, one for each column")
        rows = np.array([read_block(f"a Vec of {name}", vec, A)[:, 0] for vec in value]).T
    elif isinstance(value, PETSc.Vec) and value:
        rows = value.array_r
    elif is_dense(value):
        rows = read_rows(value)
    elif is_aij:
        rows = _stored_rows(name, value)
    elif may_be_sparse and scipy.sparse.issparse(value):
        rows = value
    elif isinstance(value, PETSc.Object) or value is None or scipy.sparse.issparse(value):
        mat, array = (
            ("a dense or AIJ Mat", "an array or sparse matrix")
            if may_be_sparse
            else ("a dense Mat", "an array")
        )
        raise TypeError(f"{name} must be {mat}, a Vec or {array} of this rank's rows, not {kind_of(value)}")
    else:
        rows = np.asarray(value)
    check_scalars(name, rows.dtype)
    if rows.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, not {rows.ndim}")
    if rows.shape[0] != A.getLocalSize()[0]:
        where = f" on rank {A.getComm().rank}" if A.getComm().size > 1 else ""
        raise ValueError(f"{name} has {rows.shape[0]} rows{where}, but A has {A.getLocalSize()[0]}")
    if not scipy.sparse.issparse(rows):
        return rows[:, None] if rows.ndim == 1 else rows
    stored = rows.tocoo()
    # Converted first: entries that are stored twice add up, and small integers would overflow.
    places = (stored.row, stored.col) if rows.ndim == 2 else (stored.col, 0 * stored.col)
    return scipy.sparse.csc_matrix((stored.data.astype(PETSc.ScalarType), places), shape=(*rows.shape, 1)[:2])


def _stored_rows(name: str, mat: Mat) -> scipy.sparse.csr_matrix:
    if not mat.isAssembled():
        raise ValueError(f"{name} is not assembled: call {name}.assemble() first")
    start, column, value = entries.stored_csr(mat)
    return scipy.sparse.csr_matrix((value, column, start), shape=(len(start) - 1, mat.getSize()[1]))


def read_columns(name: str, value: Any, A: Mat) -> Any:
    """Not collective. Right-hand sides, dense or sparse, as `read_block` gives them."""
    rows = read_block(name, value, A, may_be_sparse=True)
    if rows.shape[1] == 0:
        raise ValueError(f"{name} has no columns")
    require_finite(name, rows)
    return rows


def require_finite(name: str, rows: Any) -> None:
    is_sparse = scipy.sparse.issparse(rows)
    if not is_sparse and rows.dtype == np.float64 and rows.flags.aligned:
        sizes = kernels.select(rows.dtype).largest(rows)
    else:
        with np.errstate(all="ignore"):
            sizes = rows.sum(axis=0)  # one pass in any layout
    for j, size in enumerate(np.abs(np.ravel(sizes)).tolist()):
        if not size < np.inf and not np.isfinite(rows[:, j].data if is_sparse else rows[:, j]).all():
            raise NonFiniteError(f"{name} holds NaN or Inf in column {j}: check how it was computed")


def require_equal(comm: Comm, values: dict[str, Any]) -> None:
    """Collective. Ranks that disagreed on these would wait for each other for ever."""
    if comm.size == 1:
        return
    first = comm.bcast(values)
    with together(comm):
        for name, value in values.items():
            if value != first[name]:
                raise ValueError(f"{name} is {first[name]!r} on rank 0 but {value!r} on rank {comm.rank}")
