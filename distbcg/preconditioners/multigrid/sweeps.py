"""The cycle in NumPy: its definition, the oracle of the compiled one, and the complex path.

With A = L + I + U after scaling, going down is x = (D + L)⁻¹b and b_c = Pᴴ(b − Ax). Going up is
x += Px_c and x += (D + U)⁻¹(b − Ax), its transpose. Panels have the neighbours' rows after their own.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ..._base.runtime import Array
from ...blocks.halo import Csr
from .levels import Level


class NumpyCycle:
    def __init__(self, levels: list[Level], inverse: Array) -> None:
        self._sweeps, self._inverse = [_Sweeps(level) for level in levels], inverse

    def solve(self, b: Array, depth: int = 0) -> Array:
        """Collective. For this rank's rows of a scaled b."""
        if depth == len(self._sweeps):
            return self._inverse @ b
        x, coarse = self._sweeps[depth].descend(b)
        return self._sweeps[depth].ascend(b, x, self.solve(coarse, depth + 1))


class _Sweeps:
    def __init__(self, level: Level) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and rarely needed

        n = level.around.own
        self._around, self._below = level.around, level.below
        self._A = _times(level.A.csr(), level.scale[:n], level.scale)
        self._P = _times(level.P.csr(), level.inverse_scale, level.coarse_scale)
        own, D = self._A[:, :n], scipy.sparse.diags(level.smoother, shape=(n, n))
        triangles = D + scipy.sparse.tril(own, -1), D + scipy.sparse.triu(own, 1)
        # A triangle is its own factor, and SuperLU's solve is compiled.
        self._solvers = [splu(T.tocsc(), "NATURAL", 0).solve if n else np.copy for T in triangles]

    def descend(self, b: Array) -> tuple[Array, Array]:
        x = self._solvers[0](b)
        residual = b - self._A @ self._around.extend(x)
        return x, self._below.collect(np.ascontiguousarray((self._P.T @ residual.conj()).conj()))

    def ascend(self, b: Array, x: Array, coarse: Array) -> Array:
        x += self._P @ self._below.extend(coarse)
        return x + self._solvers[1](b - self._A @ self._around.extend(x))


def _times(A: Csr, left: Array, right: Array) -> Csr:
    values = np.repeat(left, np.diff(A.indptr)) * A.data * right[A.indices]
    return Csr((values, A.indices.copy(), A.indptr.copy()), shape=A.shape)
