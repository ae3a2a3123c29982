"""`cg`, with the arguments and the meaning of `scipy.sparse.linalg.cg`."""

from __future__ import annotations

import numbers
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._base.advice import without_mat
from .._base.runtime import Array, PETSc
from .._base.threads import takes_turns
from ..analysis.analyze import Scope
from ..blocks.function import Function
from ..iteration.driver import Hooks
from ..reason import Reason
from ..result import Progress
from .arrays import ArraySolver, as_numbers, scalar_type, size_of

# Shares of the tolerance, in turn, until x passes as it is returned. Single precision needs room to round.
_SHARES = {"d": (1.0, 0.1), "f": (0.5, 0.05)}


@takes_turns
def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], Any] | None = None,
) -> tuple[Array, int]:
    """Solve Ax = b like `scipy.sparse.linalg.cg`, for one column or many. Each rank solves its own system.

    Args:
        A: A Hermitian positive definite sparse matrix, array or LinearOperator. Its symmetry is not tested.
        b: Of shape (n,), (n, 1) or (n, m).
        x0: The guess, or "Mb" for M applied to b.
        rtol, atol: Each column must reach ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol).
        maxiter: By default 10n.
        M: Applies an approximate inverse of A. Any `pc` of `solve` will do, such as "auto".
        callback: Called with a copy of x after each iteration.

    Returns:
        x, of shape (n,) for one column and else (n, m); and `info`, which is 0 if this x passes the test and
        otherwise the number of iterations, at least 1.

    Raises:
        ValueError, TypeError: For bad arguments, NaN and Inf among them.

    Example:
        >>> import distbcg, numpy as np
        >>> x, info = distbcg.cg(np.array([[4.0, 1.0], [1.0, 3.0]]), np.array([5.0, 4.0]))
        >>> info, np.allclose(x, 1)
        (0, True)
    """
    n = size_of(A)
    B = _columns("b", as_numbers("b", b), n)
    dtype = np.result_type(scalar_type(A), scalar_type(B))
    if M is None:
        M = getattr(A, "psolve", None)
    if scalar_type(M).kind == "c" != dtype.kind and not isinstance(M, PETSc.Object):
        raise TypeError("M is complex, but A and b are real")
    if not isinstance(atol, numbers.Real) or not atol >= 0:
        raise ValueError(f"atol must be a real, non-negative number, not {atol!r}")
    if not isinstance(maxiter := 10 * n if maxiter is None else maxiter, numbers.Integral):
        raise TypeError(f"maxiter must be an integer, not {maxiter!r}")
    if maxiter < 0:
        raise ValueError(f"maxiter must not be negative, but is {maxiter}")
    B = B.astype(np.promote_types(dtype, float), copy=False)
    shape = (n,) if B.shape[1] == 1 else B.shape
    rtol, atol = min(max(float(rtol), 0.0), sys.float_info.max), min(float(atol), sys.float_info.max)

    def show(progress: Progress) -> None:
        if callback and progress.iteration:
            callback(arrays.iterate(progress.X, B).astype(dtype).reshape(shape))

    options = {"pc": M, "rtol": rtol, "stop": "residual", "mu": None, "check_symmetry": False}
    arrays = ArraySolver(A, {**options, "monitor": show if callback else None, "options_prefix": "cg_"})
    with arrays.driver as driver:
        # Plain CG copes with a singular A, and with as inconsistent a b as the tolerance allows.
        driver.hooks = Hooks(scope=Scope(detect_null_space=B.shape[1] > 1 or arrays.splits(B)))
        X, spent = _guess(x0, B, M), 0
        if not B.size:
            return np.empty(shape, dtype), 0
        for share in _SHARES[dtype.char.lower()]:
            absolute = share * atol / np.sqrt(1 + arrays.splits(B))
            driver.options = replace(driver.options, rtol=share * rtol, atol=absolute, max_it=maxiter - spent)
            X, result = arrays.solve(B, X)
            x, spent = X.astype(dtype, copy=False), spent + result.iterations
            # The solver's own test leaves out Dirichlet rows, and knows nothing of the last rounding.
            if (_norms(B - arrays.times(x)) <= [max(rtol * size, atol) for size in _norms(B).tolist()]).all():
                return x.reshape(shape), 0
            if not result.converged:
                break
    if result.reason is not Reason.ITERATION_LIMIT:
        is_rounding = result.reason in (Reason.CONVERGED, Reason.ATTAINABLE_ACCURACY)
        why = without_mat(can_give=False).spell(result.reason.value)
        why = f"rounding to {dtype} keeps x from meeting the tolerance" if is_rounding else why
        warnings.warn(f"cg stopped after {spent} iterations: {why}", RuntimeWarning, stacklevel=2)
    return x.reshape(shape), max(spent, 1)


def _columns(name: str, array: Array, n: int) -> Array:
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(f"shapes of A {(n, n)} and {name} {array.shape} are incompatible")
    return array[:, None] if array.ndim == 1 else array


def _guess(x0: Any, B: Array, M: Any) -> Array | None:
    if x0 is None:
        return None
    if not isinstance(x0, str):
        X = _columns("x0", as_numbers("x0", x0), len(B))
        if X.shape != B.shape:
            raise ValueError(f"shapes of b {B.shape} and x0 {X.shape} are incompatible")
        return (X if np.iscomplexobj(B) else X.real).astype(B.dtype, copy=False)
    if x0 != "Mb":
        raise ValueError(f"x0 must be an array, 'Mb' or None, not {x0!r}")
    if isinstance(M, str | PETSc.Object):
        raise ValueError("x0='Mb' needs M as a LinearOperator, a matrix or a function")
    if M is None:
        return B
    Function("M", M).apply(B, X := np.empty_like(B))
    return X


def _norms(X: Array) -> Array:
    """BLAS scales the entries, whose squares might vanish or overflow."""
    return np.array([scipy.linalg.norm(x, check_finite=False) for x in X.T])
