"""The residual that the same Krylov space would leave for (A − μM)x = b.

It is Q_k c_k, with c_0 = Φ_0 e and c_{k+1} = Ψ_{k+1} Δ_k (Δ_k − D_k)⁻¹ c_k. For one column that is the
residual divided by p_k(μ), the residual polynomial at μ.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._base.dispatch import NUMPY, Algebra
from .._base.runtime import Array
from .radau import Radau


class ShiftedResidual:
    def __init__(self, mu: float, first: Array, algebra: Algebra = NUMPY) -> None:
        """`first` is c_0, as a column."""
        self.mu, self._c, self._carry, self._count = mu, first, first, 0
        self._radau = Radau(mu, first, algebra)

    def at(self, pairs: Sequence[tuple[Array, Array]]) -> Array | None:
        """c at the last of the steps Ψ, Δ, which extend those of the last call. None if μ is disproved."""
        for Psi, Delta in pairs[self._count :]:
            if not self._radau.push(Psi, Delta):
                return None
            self._c = Psi.dot(self._carry) if self._count else self._c
            self._carry = Delta.dot(self._radau.solve_pivot(self._c))
            self._count += 1
        return self._c
