"""Algebra on m×m matrices. LAPACK is called directly: wrappers would cost more than the arithmetic."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .runtime import Array

EPS = float(np.finfo(np.float64).eps)


@cache
def _routines(kind: str) -> tuple[Any, Any, Any]:
    prefix = "z" if kind == "c" else "d"
    return (
        getattr(lapack, prefix + "potrf"),
        getattr(lapack, prefix + "trtri"),
        getattr(blas, prefix + "trsm"),
    )


def adjoint(A: Array) -> Array:
    return A.conj().T if A.dtype.kind == "c" else A.T


def cholesky(G: Array) -> Array | None:
    """The upper triangular R with RᴴR = G, or None unless G is finite and positive definite."""
    R, info = _routines(G.dtype.kind)[0](G)
    # A NaN or Inf anywhere reaches the diagonal, and not every LAPACK reports it.
    return R if info == 0 and sum(R.diagonal().tolist()).real < np.inf else None


def invert_upper(R: Array) -> Array:
    return _routines(R.dtype.kind)[1](R)[0]


def solve_adjoint(R: Array, B: Array) -> Array:
    """R⁻ᴴB for upper triangular R."""
    return _routines(R.dtype.kind)[2](1.0, R, B, trans_a=2)


def solve_definite(R: Array, B: Array) -> Array:
    """(RᴴR)⁻¹B for upper triangular R."""
    return _routines(R.dtype.kind)[2](1.0, R, solve_adjoint(R, B))


def invert_definite(G: Array) -> Array | None:
    R = cholesky(G)
    if R is None:
        return None
    inverse = invert_upper(R)
    return inverse @ adjoint(inverse)


def hermitian_part(A: Array) -> Array:
    return (A + adjoint(A)) / 2


def column_dots(X: Array, Y: Array) -> Array:
    """The real part of the diagonal of XᴴY."""
    return np.einsum("ij,ij->j", X.conj() if X.dtype.kind == "c" else X, Y).real


def column_norms(X: Array, divisor: float) -> Array:
    """The roots of the diagonal of XᴴX / divisor."""
    return np.sqrt(column_dots(X, X) / divisor)


def conditioned_factor(G: Array, limit: float) -> tuple[Array, Array] | None:
    """R and R⁻¹ with RᴴR = G, if G scaled to unit diagonal has a condition number under about `limit`."""
    R = cholesky(G)
    if R is None:
        return None
    inverse = invert_upper(R)
    # The trace of the scaled inverse is within a factor m of the condition number.
    trace = G.diagonal().real @ column_dots(inverse.T, inverse.T)
    return (R, inverse) if trace < limit else None


def distance_from_identity(E: Array) -> float:
    return float(np.abs(E - np.eye(len(E))).max())


def diagonal_spread(R: Array) -> float:
    """The ratio of the largest entry on a positive diagonal to the smallest."""
    sizes = R.diagonal().real
    return float(sizes.max() / sizes.min())


def scaled_columns(C: Array, scale: Array) -> Array:
    """As many columns of C as there are scales, each times its own; row-major."""
    return np.ascontiguousarray(C[:, : len(scale)] * scale)


def with_positive_diagonal(Q: Array, R: Array) -> tuple[Array, Array]:
    """The same product QR with no negative entry on the diagonal of R, which LAPACK leaves real."""
    signs = np.where(R.diagonal().real < 0, -1.0, 1.0)
    return Q * signs, signs[:, None] * R


def power_of_two(size: Array | float) -> Array:
    """The next one above each size, within a range where its inverse exists."""
    if isinstance(size, np.ndarray) and size.shape == (1,) and 1e-290 < (one := size.item()) < 1e290:
        return np.array([math.ldexp(1.0, math.frexp(one)[1])])  # a tenth of the time of what follows
    exponent = np.frexp(np.where(size < np.inf, size, 1))[1]
    return np.ldexp(1.0, np.minimum(np.maximum(exponent, -1000), 1000))
