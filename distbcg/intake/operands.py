"""The B, x0 and out of one solve."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import together
from .._base.dense import is_dense, local_rows
from .._base.dmda import inherit_dmda
from .._base.runtime import Array, Mat, PETSc, mpi_comm
from .arguments import read_block, read_columns, require_equal, require_finite
from .ownership import new_solution
from .sources import Source, as_source
from .store import Store

# Of a guess on its way to a store.
_COLUMNS_AT_A_TIME = 32


class Operands:
    """Checked B, x0 and out. Nothing is written before `open`, and X is complete at the end of a `with`."""

    def __init__(
        self, A: Mat, B: Any, x0: Any, out: Any, scale: Array | None = None, like: Any = None
    ) -> None:
        """With `scale`, A is DA₀D for that diagonal D, and the others belong to A₀."""
        #: Any Vecs among them, as `like` may be, show which kind the user's own code expects.
        self.examples = out, B, like
        comm = mpi_comm(A.getComm())
        if is_dense(out):  # fresh from createDense, it may have no memory yet
            out.setUp()
            out.assemble()
        #: Where X is, if not in memory.
        self.store = out if isinstance(out, Store) else None
        is_stored = self.store is not None
        with together(comm):
            rows = None if isinstance(B, Source) else read_columns("B", B, A)
            self.m: int = B.width if rows is None else rows.shape[1]
            self._x0 = None if is_stored and x0 is out else self._like_b("x0", x0, A)
            self._target = None if is_stored else self._like_b("out", out, A)
            if self._x0 is not None:
                require_finite("x0", self._x0)
            if self._target is not None:
                self._check_out(
                    out, out is B or (isinstance(rows, np.ndarray) and np.shares_memory(self._target, rows))
                )
        self._scale = None if scale is None else scale[:, None]
        if self._scale is not None:
            assert rows is not None and not is_stored
            rows = (
                rows.multiply(self._scale).tocsc()
                if scipy.sparse.issparse(rows)
                else np.multiply(rows, self._scale, order="F")
            )
            self._x0 = None if self._x0 is None else self._x0 / self._scale
        self.B: Source = B if rows is None else as_source(rows)
        self.has_guess = x0 is not None
        self._A, self._B = A, B
        self.owns_x = not isinstance(out, PETSc.Object | Store)
        self.X: Any = None if self.owns_x else out
        self._rows, self._direct, self._is_open = np.empty((0, self.m)), True, False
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

    def _check_out(self, out: Any, is_b: bool) -> None:
        writable = isinstance(out, np.ndarray) and out.flags.writeable and out.dtype == PETSc.ScalarType
        if not (writable or isinstance(out, PETSc.Object)):
            raise TypeError(
                f"out must be a dense Mat, a Vec or a writable {np.dtype(PETSc.ScalarType)} array"
            )
        if is_b:
            raise ValueError("out must not be B, which the check of the true residual needs")

    def guess(self, columns: range) -> Array | None:
        return None if self._x0 is None else self._x0[:, columns.start : columns.stop]

    def put_guess_back(self) -> None:
        """In the open X, if there is a guess apart from it."""
        if self._x0 is not None and self.store is None:
            self._rows[...] = self._x0

    def resume(self) -> None:
        """Take what is in X as the guess, if X has been opened."""
        if self._is_open:
            self._x0, self.has_guess = self._rows if self.store is None else None, True

    def open(self) -> Array:
        """Collective. Create or take X, put the guess in it, and return this rank's rows in memory."""
        if self.store is not None and self._x0 is not None:
            for first in range(0, self.m, _COLUMNS_AT_A_TIME):
                part = self._x0[:, first : first + _COLUMNS_AT_A_TIME].astype(PETSc.ScalarType)
                self.store.save(range(first, first + part.shape[1]), part)
            self._x0 = None
        self._is_open |= self.store is not None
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

    def load(self, columns: range) -> Array:
        """Collective. This rank's rows of some columns of the open X, not to be changed."""
        if self.store is None:
            return self._rows[:, columns.start : columns.stop]
        self.store.load(columns, X := np.empty((self._A.getLocalSize()[0], len(columns)), PETSc.ScalarType))
        return X

    def save(self, columns: range, X: Array) -> None:
        """Collective. The reverse."""
        if self.store is None:
            self._rows[:, columns.start : columns.stop] = X
        else:
            self.store.save(columns, X)

    def publish(self) -> None:
        """Make the iterate visible in X. Call on every rank: PETSc caches norms by an object's state."""
        if not self._direct:
            self.X.setArray(self._rows[:, 0])
        if self.store is None:
            self.X.stateIncrease()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, trace: Any) -> None:
        if not self._is_open:
            return
        if self._scale is not None:
            self._rows *= self._scale
        self.publish()
        if self.owns_x and self._target is not None:
            self._target[...] = self._rows
        if self.owns_x and error is not None:
            self.X.destroy()
