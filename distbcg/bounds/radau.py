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

from .._base.dispatch import NUMPY, Algebra
from .._base.runtime import Array
from .._base.small import adjoint, cholesky, column_dots, hermitian_part, solve_adjoint
from .._base.snapshot import Snapshot


class Step(NamedTuple):
    """What every method tells of iterate k, in DR-BCG's terms: R_k = Q_k Φ_k with Q_kᴴ M⁻¹ Q_k = I."""

    Phi: Array
    Psi: Array  # Φ_k = Ψ_k Φ_{k-1}; zero for k = 0
    Delta: Array  # S_kᴴ A S_k
    Pi: Array | None  # Δ⁻¹, or None where Δ is not positive definite
    residual: Array  # ‖r_k‖₂ of each column, by recurrence


def radau_step(mu: float, state: Array, Psi: Array, Delta: Array) -> bool:
    """`state` has D, the factor of the pivot, and the next D's inner term, one under the other."""
    D, pivot, carry = state.reshape(3, *Psi.shape)
    D[...] = mu * np.eye(len(D)) + Psi @ carry @ adjoint(Psi)
    factor = cholesky(Delta - D)
    if factor is None:
        return False
    pivot[...], Y = factor, solve_adjoint(factor, D)
    carry[...] = hermitian_part(D + adjoint(Y) @ Y)  # the recurrence would amplify rounding's skew part
    return True


def _half(mu: float, D: Array, Phi: Array) -> Array:
    R = cholesky(D)
    # D ≥ μI, so where rounding has spoilt D this weaker bound still holds.
    return Phi / np.sqrt(mu) if R is None else solve_adjoint(R, Phi)


def radau_diagonal(mu: float, D: Array, Phi: Array) -> Array:
    Y = _half(mu, D, Phi)
    return column_dots(Y, Y)


class Radau:
    """The recurrence for one prescribed node μ."""

    def __init__(self, mu: float, like: Array, algebra: Algebra = NUMPY) -> None:
        self.mu, m = mu, len(like)
        self.state = np.zeros((3 * m, m), like.dtype)
        self._D, self._pivot = self.state[:m], self.state[m : 2 * m]
        self._step, self._diagonal = algebra.select(radau_step), algebra.select(radau_diagonal)
        self._solve = algebra.solve_definite

    def push(self, Psi: Array, Delta: Array) -> bool:
        """Move to the next iterate. False once a Ritz value is at or under μ; then push no more."""
        return self._step(self.mu, self.state, Psi, Delta)

    def snapshot(self) -> Snapshot:
        return Snapshot(mu=self.mu, state=self.state)

    @classmethod
    def restored(cls, saved: Snapshot, algebra: Algebra) -> Radau:
        radau = cls(saved.mu, saved.state.T, algebra)
        radau.state[...] = saved.state
        return radau

    def solve_pivot(self, C: Array) -> Array:
        """(Δ_k − D_k)⁻¹C."""
        return self._solve(self._pivot, C)

    def diagonal(self, Phi: Array) -> Array:
        """The diagonal of Θ^(μ): upper bounds on the squared errors."""
        return self._diagonal(self.mu, self._D, Phi)

    def matrix(self, Phi: Array) -> Array:
        """Θ^(μ)."""
        Y = _half(self.mu, self._D, Phi)
        return adjoint(Y) @ Y
