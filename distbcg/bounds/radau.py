"""The block Gauss-Radau recurrence, in a form that never inverts Φ.

With Δ_k = Π_k⁻¹ and D_k = G_k⁻¹, the recurrence G_k = [μI + Ψ_k (G_{k-1} − Π_{k-1})⁻¹ Ψ_kᴴ]⁻¹ reads

    D_0 = μI,    D_{k+1} = μI + Ψ_{k+1} (D_k + D_k (Δ_k − D_k)⁻¹ D_k) Ψ_{k+1}ᴴ,    Θ_k^(μ) = Φ_kᴴ D_k⁻¹ Φ_k.

Its one subtraction, Δ_k − D_k, is the pivot block of T − μI: it is positive definite exactly while all
Ritz values exceed μ. Meurant and Tichý, Error norm estimates for the block conjugate gradient
algorithm, section 7.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import adjoint, cholesky, column_dots, solve_adjoint, solve_definite


class Step(NamedTuple):
    """What every method tells of iterate k, in DR-BCG's terms: R_k = Q_k Φ_k with Q_kᴴ M⁻¹ Q_k = I."""

    Phi: Array
    Psi: Array  # Φ_k = Ψ_k Φ_{k-1}; zero for k = 0
    Delta: Array  # S_kᴴ A S_k
    Pi: Array | None  # Δ⁻¹, or None where Δ is not positive definite
    residual: Array  # ‖r_k‖₂ of each column, by recurrence


class Radau:
    """The recurrence for one prescribed node μ."""

    def __init__(self, mu: float, like: Array) -> None:
        self.mu = mu
        self.D = self._shift = mu * np.eye(len(like), dtype=like.dtype)
        self._carry = self._pivot = np.zeros_like(like)

    def push(self, Psi: Array, Delta: Array) -> bool:
        """Move to the next iterate. False once a Ritz value is at or under μ; then push no more."""
        self.D = self._shift + Psi @ self._carry @ adjoint(Psi)
        pivot = cholesky(Delta - self.D)
        if pivot is None:
            return False
        self._pivot, Y = pivot, solve_adjoint(pivot, self.D)
        carry = self.D + adjoint(Y) @ Y
        # Rounding leaves a skew part, which the recurrence would amplify.
        self._carry = 0.5 * (carry + adjoint(carry))
        return True

    def solve_pivot(self, C: Array) -> Array:
        """(Δ_k − D_k)⁻¹C."""
        return solve_definite(self._pivot, C)

    def _half(self, Phi: Array) -> Array:
        R = cholesky(self.D)
        # D ≥ μI, so where rounding has spoilt D this weaker bound still holds.
        return Phi / np.sqrt(self.mu) if R is None else solve_adjoint(R, Phi)

    def diagonal(self, Phi: Array) -> Array:
        """The diagonal of Θ^(μ): upper bounds on the squared errors."""
        Y = self._half(Phi)
        return column_dots(Y, Y)

    def matrix(self, Phi: Array) -> Array:
        """Θ^(μ)."""
        Y = self._half(Phi)
        return adjoint(Y) @ Y
