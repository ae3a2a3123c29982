"""B, x0 and out in the forms that users pass them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import together
from .._base.dense import is_dense, local_rows
from .._base.dmda import inherit_dmda
from .._base.runtime import Array, Comm, Mat, PETSc, is_complex_build, mpi_comm
from ..reason import NonFiniteError
from .leftovers import new_solution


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


def read_block(name: str, value: Any, A: Mat) -> Array:
    """Not collective. This rank's rows as a two-dimensional array, without a copy where possible."""
    if isinstance(value, PETSc.Vec) and value:
        rows = value.array_r
    elif is_dense(value):
        if value.getSize()[0] != A.getSize()[0]:
            raise ValueError(f"{name} has {value.getSize()[0]} rows, but A has {A.getSize()[0]}")
        rows = local_rows(value)
    elif isinstance(value, PETSc.Object) or value is None or scipy.sparse.issparse(value):
        raise TypeError(
            f"{name} must be a dense Mat, a Vec or an array of this rank's rows, not {kind_of(value)}"
        )
    else:
        rows = np.asarray(value)
    check_scalars(name, rows.dtype)
    if rows.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, not {rows.ndim}")
    if len(rows) != A.getLocalSize()[0]:
        where = f" on rank {A.getComm().rank}" if A.getComm().size > 1 else ""
        raise ValueError(f"{name} has {len(rows)} rows{where}, but A has {A.getLocalSize()[0]}")
    return rows[:, None] if rows.ndim == 1 else rows


def require_finite(name: str, rows: Array) -> None:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(rows.sum(axis=0)))  # one pass in any layout
    for j in suspects:
        if not np.isfinite(rows[:, j]).all():
            raise NonFiniteError(f"{name} holds NaN or Inf in column {j}: check how it was computed")


def require_equal(comm: Comm, values: dict[str, Any]) -> None:
    """Collective. Ranks that disagreed on these would wait for each other for ever."""
    first = comm.bcast(values)
    with together(comm):
        for name, value in values.items():
            if value != first[name]:
                raise ValueError(f"{name} is {first[name]!r} on rank 0 but {value!r} on rank {comm.rank}")


class Operands:
    """Checked B, x0 and out. Nothing is written before `open`."""

    def __init__(self, A: Mat, B: Any, x0: Any, out: Any, scale: Array | None = None) -> None:
        """With `scale`, A is DA₀D for that diagonal D, and the others belong to A₀."""
        comm = mpi_comm(A.getComm())
        if is_dense(out):  # fresh from createDense, it may have no memory yet
            out.setUp()
            out.assemble()
        with together(comm):
            self.B = read_block("B", B, A)
            self.m: int = self.B.shape[1]
            if self.m == 0:
                raise ValueError("B has no columns")
            require_finite("B", self.B)
            self._x0, self._target = (self._like_b(name, v, A) for name, v in (("x0", x0), ("out", out)))
            if self._x0 is not None:
                require_finite("x0", self._x0)
            if self._target is not None:
                self._check_out(B, out)
        self._scale = None if scale is None else scale[:, None]
        if self._scale is not None:
            self.B = np.multiply(self.B, self._scale, order="F")
            self._x0 = None if self._x0 is None else self._x0 / self._scale
        self.has_guess = x0 is not None
        self._A, self._B = A, B
        self.owns_x = not isinstance(out, PETSc.Object)
        self.X: Any = None if self.owns_x else out
        self._rows, self._direct, self._is_open = self.B[:0], True, False
        forms = {"B's column count": self.m, "B being a Vec": isinstance(B, PETSc.Vec)}
        require_equal(
            comm, {**forms, "x0 being given": self.has_guess, "out being a PETSc object": not self.owns_x}
        )

    def _like_b(self, name: str, value: Any, A: Mat) -> Array | None:
        if value is None:
            return None
        rows = read_block(name, value, A)
        if rows.shape[1] != self.m:
            raise ValueError(f"{name} has {rows.shape[1]} columns, but B has {self.m}")
        return rows

    def _check_out(self, B: Any, out: Any) -> None:
        writable = isinstance(out, np.ndarray) and out.flags.writeable and out.dtype == PETSc.ScalarType
        if not (writable or isinstance(out, PETSc.Object)):
            raise TypeError(
                f"out must be a dense Mat, a Vec or a writable {np.dtype(PETSc.ScalarType)} array"
            )
        if out is B or np.shares_memory(self._target, self.B):
            raise ValueError("out must not be B, which the check of the true residual needs")

    def guess(self, columns: range) -> Array | None:
        return None if self._x0 is None else self._x0[:, columns.start : columns.stop]

    def resume(self) -> None:
        """Take what is in X as the guess, if X has been opened."""
        if self._is_open:
            self._x0, self.has_guess = self._rows, True

    def open(self) -> Array:
        """Collective. Create or take X, put the guess in it, and return this rank's rows of it."""
        if self._is_open:
            return self._rows
        if self.owns_x:
            has_arrays = self._target is not None or not isinstance(self._B, PETSc.Object)
            self.X = new_solution(self._A, self._B, self.m, has_arrays)
        is_vec = isinstance(self.X, PETSc.Vec)
        if self.owns_x or not is_vec:  # a host's Vec may belong to its DM
            inherit_dmda(self.X, self._A)
        # Other kinds of Vec hand out a copy of their entries.
        self._direct = not is_vec or self.X.getType() in ("seq", "mpi")
        if not is_vec:
            self._rows = local_rows(self.X)
        else:
            self._rows = (self.X.array if self._direct else self.X.array_r.copy())[:, None]
        if self._x0 is not None or is_vec or not self.owns_x:  # a new Mat is zero
            self._rows[...] = 0 if self._x0 is None else self._x0
        self._is_open = True
        return self._rows

    def publish(self) -> None:
        """Make the iterate visible in X. Call on every rank: PETSc caches norms by an object's state."""
        if not self._direct:
            self.X.setArray(self._rows[:, 0])
        self.X.stateIncrease()

    def unscale(self) -> None:
        """Collective. After the last attempt."""
        if self._scale is not None:
            self._rows *= self._scale
            self.close()

    def discard(self) -> None:
        if self.owns_x and self.X is not None:
            self.X.destroy()

    def close(self) -> None:
        self.publish()
        if self.owns_x and self._target is not None:
            self._target[...] = self._rows
