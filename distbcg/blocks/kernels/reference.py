"""The dense passes in NumPy: the definition of the C kernels, and the path for complex scalars.

Blocks are this rank's rows, column-major. Work goes by slices of rows, so temporaries stay small.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base.runtime import Array

_SLICE_ENTRIES = 1 << 14


def row_slices(X: Array) -> Iterator[slice]:
    step = max(64, _SLICE_ENTRIES // max(1, X.shape[1]))
    return (slice(first, first + step) for first in range(0, len(X), step))


def times(X: Array, C: Array) -> Array:
    """X C, column-major like X."""
    return (C.T @ X.T).T


def _mirror(G: Array) -> None:
    upper = np.triu(G, 1)
    G[...] = upper + upper.conj().T + np.diag(G.diagonal().real)


def gram(X: Array, Y: Array, G: Array, whole: bool = False) -> None:
    """G = XᴴY if `whole`, and else the Hermitian matrix with its upper triangle."""
    G[...] = 0
    for rows in row_slices(X):
        G += X[rows].conj().T @ Y[rows]
    if not whole:
        _mirror(G)


def update_gram(
    Q: Array, T: Array, Pi: Array, d: Array | float | None, Phi: Array | None, G: Array | None, norms: Array
) -> None:
    """Q −= TΠ; then G = Qᴴ diag(d) Q, and norms = squared column norms of QΦ for upper triangular Φ.

    T may have more columns than Q, and d may be one number for all rows.
    """
    if G is not None:
        G[...] = 0
    if Phi is not None:
        norms[...] = 0
    for rows in row_slices(Q):
        W = Q[rows]
        W -= times(T[rows], Pi)
        if G is not None:
            G += W.conj().T @ (W if d is None else d * W if isinstance(d, float) else d[rows, None] * W)
        if Phi is not None:
            R = times(W, Phi)
            norms += np.einsum("ij,ij->j", R.conj(), R).real
    if G is not None:
        _mirror(G)


def advance(
    X: Array, C: Array, Q: Array, S: Array, Z: Array | None, d: Array | None, inverse: Array, Psi: Array
) -> None:
    """X += SC; Q ← QΨ⁻¹; S ← ZΨ⁻¹ + SΨᴴ. Without Z, diag(d) times the new Q stands for ZΨ⁻¹."""
    for rows in row_slices(Q):
        X[rows] += times(S[rows], C)
        Q[rows] = times(Q[rows], inverse)
        S[rows] = times(S[rows], Psi.conj().T)
        if Z is not None:
            S[rows] += times(Z[rows], inverse)
        else:
            S[rows] += Q[rows] if d is None else d[rows, None] * Q[rows]


def largest(X: Array, weight: Array | None, result: Array) -> None:
    result[:] = [np.abs(column if weight is None else weight * column).max(initial=0) for column in X.T]
    result[np.isnan(result)] = np.inf


def dots(X: Array, Y: Array | None, weight: Array | None, unit: Array | None, result: Array) -> None:
    result[:] = 0
    for rows in row_slices(X):
        V = X[rows] if unit is None else X[rows] * unit
        V = V if weight is None else V * weight[rows, None]
        result += np.einsum("ij,ij->j", V.conj(), V if Y is None else Y[rows]).real


def copy(Y: Array, X: Array, unit: Array) -> None:
    for rows in row_slices(Y):
        Y[rows] = X[rows] * unit


def permute(rows: Array, X: Array, place: Array, back: bool) -> None:
    for some in row_slices(X):
        if back:
            X[some] = rows[place[some]]
        else:
            rows[place[some]] = X[some]
