"""A level's half of the cycle, in C and in NumPy. The NumPy version is the oracle, and the complex path.

With A = L + I + U after scaling, going down is x = (D + L)⁻¹b and b_c = Pᴴ(b − Ax). Going up is
x += Px_c and x += (D + U)⁻¹(b − Ax), its transpose. Panels have the neighbours' rows after their own.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..._base.runtime import Array, PETSc
from ...blocks.neighbours import Csr
from .levels import Level

_DESCEND, _RESTRICT_BORDER, _INTERPOLATE_BORDER, _ASCEND = range(4)


class Outside(NamedTuple):
    """What stands for b on the finest level: s·W·unit. Then Z = s·x/unit, and if wanted gram = WᴴZ.

    With `step`, which is Π, Φ and the norms of `update_gram`, W −= ZΠ comes first, and Z stays in x.
    """

    W: Array
    Z: Array
    unit: Array
    gram: Array | None
    step: tuple[Array | None, ...] = (None,) * 3


class Apart(NamedTuple):
    """The same for columns that go side by side: s·W·unit, or with T, s·W after W ← W·unit − T·step.

    x stays in its panel. `sums` receives the diagonals of bᴴx and WᴴW.
    """

    W: Array
    T: Array | None
    unit: Array
    step: Array | None
    sums: Array


Source: TypeAlias = Array | Outside | Apart


class CompiledSweeps:
    def __init__(self, level: Level, real: type) -> None:
        n, self._around = level.A.shape[0], level.around
        scale = level.scale[:n]
        lower, upper = (_scaled(level.A, part, scale, level.scale, real) for part in (-1, 1))
        interpolation = _scaled(level.P, 0, level.inverse_scale, level.coarse_scale, real)
        # Rows that read a neighbour or are read by one wait for the exchange.
        is_border, (start, column, _) = np.zeros(n, bool), upper
        is_border[level.around.sent_rows] = True
        if level.A.shape[1] > n:
            is_border[start.searchsorted(np.flatnonzero(column >= n), "right") - 1] = True
            column = np.where(column < n, column, 0)
        reach = _farthest(lower[0], lower[1], np.minimum), _farthest(start, column, np.maximum)
        bandwidth = max(-reach[0].min(initial=0), reach[1].max(initial=0))
        diagonals: tuple[Array, Array] = (1 / level.smoother).astype(real), (level.smoother - 1).astype(real)
        border = is_border, np.flatnonzero(is_border)
        self._level = lower, upper, interpolation, *diagonals, *border, scale, int(bandwidth)
        self._flops = 4 * (len(lower[1]) + len(upper[1]) + len(interpolation[1]))

    def _run(self, name: str, stage: int, b: Source, x: Array, coarse: Array) -> None:
        from ...blocks.kernels import _native

        operands, nothing = (name, stage, self._level, x.shape[1]), (*(None,) * 4, (None,) * 3)
        if stage not in (_DESCEND, _ASCEND):  # which do not read b
            _native.sweep(*operands, x, x, coarse, nothing)
        elif isinstance(b, Apart):
            _native.sweep_apart(*operands, x, coarse, *b[:4], b.sums[int(stage == _DESCEND)])
        elif isinstance(b, Outside):
            _native.sweep(*operands, None, x, coarse, b)
        else:
            _native.sweep(*operands, b, x, coarse, nothing)

    def descend(self, name: str, b: Source, x: Array, coarse: Array) -> None:
        self._run(name, _DESCEND, b, x, coarse)
        if self._around:
            self._around.fill(x)
            self._run(name, _RESTRICT_BORDER, b, x, coarse)
        PETSc.Log.logFlops(self._flops * x.shape[1])

    def ascend(self, name: str, b: Source, x: Array, coarse: Array) -> None:
        if self._around:
            self._run(name, _INTERPOLATE_BORDER, b, x, coarse)
            self._around.fill(x)
        self._run(name, _ASCEND, b, x, coarse)


def _scaled(A: Csr, part: int, left: Array, right: Array, real: type) -> tuple[Array, Array, Array]:
    """diag(left)·A·diag(right): all of it for part 0, else the strict lower (−1) or upper (1) triangle."""
    from ...blocks.kernels import _native

    csr, start = (A.indptr.astype(np.int64), A.indices, A.data), np.empty(A.shape[0] + 1, np.int64)
    _native.scale_entries(csr, part, left, right, (start, None, None))
    scaled: tuple[Array, Array, Array] = start, np.empty(start[-1], np.int32), np.empty(start[-1], real)
    _native.scale_entries(csr, part, left, right, scaled)
    return scaled


def _farthest(start: Array, column: Array, pick: np.ufunc) -> Array:
    filled = np.flatnonzero(np.diff(start))
    return pick.reduceat(column, start[filled]) - filled


class NumpySweeps:
    def __init__(self, level: Level, real: type) -> None:
        n, self._around = level.A.shape[0], level.around
        self._scale = level.scale[:n, None]
        self._A = _times(level.A, level.scale[:n], level.scale)
        self._P = _times(level.P, level.inverse_scale, level.coarse_scale)
        own, D = self._A[:, :n], scipy.sparse.diags(level.smoother, shape=(n, n))
        triangles = D + scipy.sparse.tril(own, -1), D + scipy.sparse.triu(own, 1)
        # A triangle is its own factor, and SuperLU's solve is compiled.
        self._solvers = [splu(T.tocsc(), "NATURAL", 0).solve if n else np.copy for T in triangles]

    def _panel(self, b: Source) -> Array:
        assert not isinstance(b, Apart)
        return b.W * self._scale * b.unit if isinstance(b, Outside) else b[: len(self._scale)]

    def descend(self, name: str, b: Source, x: Array, coarse: Array) -> None:
        rhs = self._panel(b)
        x[: len(rhs)] = self._solvers[0](rhs)
        self._around.fill(x)
        coarse += (self._P.T @ (rhs - self._A @ x).conj()).conj()

    def ascend(self, name: str, b: Source, x: Array, coarse: Array) -> None:
        rhs = self._panel(b)
        x[: len(rhs)] += self._P @ coarse
        self._around.fill(x)
        x[: len(rhs)] += self._solvers[1](rhs - self._A @ x)
        if isinstance(b, Outside):
            b.Z[...] = x[: len(rhs)] * self._scale / b.unit


def _times(A: Csr, left: Array, right: Array) -> Csr:
    values = np.repeat(left, np.diff(A.indptr)) * A.data * right[A.indices]
    return Csr((values, A.indices.copy(), A.indptr.copy()), shape=A.shape)
