"""A⁻¹ as a SciPy LinearOperator."""

from __future__ import annotations

import threading
import warnings
import weakref
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._base.advice import without_mat
from .._base.runtime import Array, PETSc
from .._base.threads import takes_turns
from ..blocks import entries
from ..blocks.function import is_matrix
from ..iteration.driver import Driver
from ..reason import Reason
from ..result import Result
from .arrays import ArraySolver, as_numbers, scalar_type

# What `pc="auto"` is to expect over the operator's life, however few columns come at a time.
_COLUMNS = 64
_PRECONDITIONER = (
    "From now on this is the pseudo-inverse of A plus a positive term along the null space: a definite "
    "preconditioner, whose products need not solve AX = B"
)


@takes_turns
def inverse(A: Any, **options: Any) -> LinearOperator:
    """A⁻¹ as a LinearOperator that keeps its set-up; `inverse(A) @ B` solves by blocks.

    Each rank has its own. Its PETSc objects are freed when it is dropped. For a graph Laplacian or a pure
    Neumann problem it serves as a preconditioner, with a warning at the first B that has no solution.

    Args:
        A: A Hermitian definite sparse matrix, array or LinearOperator, or a PETSc Mat on one rank.
        options: Those of `solve`, with `pc="auto"` by default.

    Returns:
        A `scipy.sparse.linalg.LinearOperator`, with `.H` and `.T`.

    Raises:
        ValueError, TypeError: For bad arguments.
        RuntimeError: From a product whose solve does not converge.

    Example:
        >>> import distbcg, numpy as np
        >>> np.allclose(distbcg.inverse(np.diag([2.0, 4.0])) @ np.eye(2), np.diag([0.5, 0.25]))
        True
    """
    return Inverse(A, {"pc": "auto", **options})


class Inverse(LinearOperator):
    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        self._A, self._options, self._turn_lock = A, options, threading.RLock()
        #: Whether a B has come that no X can match.
        self._is_singular = False
        self._arrays = arrays = ArraySolver(A, options)
        weakref.finalize(self, _destroy, arrays.driver)
        super().__init__(np.promote_types(scalar_type(A), float), (arrays.size,) * 2)
        arrays.driver.set_up(1, in_all=_COLUMNS)

    @takes_turns
    def update(self, A: Any) -> bool:
        """Become the inverse of another matrix, with what of the set-up serves. False if it is too unlike."""
        is_like = is_matrix(A) and is_matrix(self._A) and A.shape == self.shape
        if not (is_like and scalar_type(A).kind == self.dtype.kind and not self._arrays.is_stacked):
            return False
        self._A = A
        self._arrays.driver.update(A, None)
        self._arrays.driver.set_up(1, in_all=_COLUMNS)
        return True

    def dot(self, x: Any) -> Any:
        """SciPy takes a sparse matrix of one column for a vector, which it cannot convert."""
        return super().dot(x.toarray() if scipy.sparse.issparse(x) else x)

    @takes_turns
    def _matmat(self, B: Any) -> Array:
        B = as_numbers("B", B)
        if not B.size:
            return B.astype(np.result_type(self.dtype, B))
        X, result = self._solve_beside_null_space(B) if self._is_singular else self._arrays.solve(B)
        if result.reason is Reason.SINGULAR and not self._is_singular and self._arrays.has_found_null_space:
            self._is_singular = True
            warnings.warn(
                f"{next(iter(result.warnings), result.reason)}. {_PRECONDITIONER}",
                RuntimeWarning,
                stacklevel=2,
            )
            return self._matmat(B)
        if not result.converged:
            why = without_mat(can_give=True)._replace(pc=result.statistics.pc_type).spell(result.reason.value)
            raise RuntimeError(f"the solve with A failed after {result.iterations} iterations: {why}")
        return X

    def _solve_beside_null_space(self, B: Array) -> tuple[Array, Result]:
        B, along = self._arrays.split_null_space(B)
        X, result = self._arrays.solve(B)
        return X + along, result

    @takes_turns
    def _rmatmat(self, B: Any) -> Array:
        """A is Hermitian, except that other rows may read the unknown of a row that has only its diagonal."""
        B, A = as_numbers("B", B), _entries(self._A)
        if A is None:
            return self._matmat(B)
        diagonal = A.diagonal()
        is_lone = (diagonal != 0) & (np.ravel((A != 0).sum(axis=1)) == 1)
        X = self._matmat(np.where(is_lone[:, None], 0, B))
        X[is_lone] = (B[is_lone] - A[:, is_lone].conj().T @ X) / diagonal[is_lone, None].conj()
        return X

    def _rmatvec(self, b: Array) -> Array:
        return self._rmatmat(b.reshape(-1, 1)).reshape(b.shape)

    def __reduce__(self) -> tuple[Any, tuple[Any]]:
        """A copy makes a set-up of its own."""
        return partial(inverse, **self._options), (self._A,)


def _entries(A: Any) -> scipy.sparse.csr_matrix | None:
    if isinstance(A, PETSc.Mat) and entries.is_readable(A):
        return scipy.sparse.csr_matrix(entries.local_csr(A)[::-1], A.getSize())
    return scipy.sparse.csr_matrix(A) if is_matrix(A) else None


@takes_turns
def _destroy(driver: Driver) -> None:
    if not PETSc.Sys.isFinalized():
        driver.destroy()
