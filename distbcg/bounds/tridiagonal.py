"""The block Lanczos matrix T_k: its eigenvalues and the quadrature rules it defines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._base.runtime import Array
from .._base.small import EPS, adjoint, hermitian_part, with_positive_diagonal


@dataclass(frozen=True, eq=False)
class BlockTridiagonal:
    """T_k, with diagonal blocks `omega` (Ω_1 … Ω_k) and upper triangular `gamma` (Γ_1 …) below them.

    `gamma0` is Γ_0, the triangular factor of the starting block. Methods with an argument k use the
    first k blocks; by default all that they can.
    """

    omega: Array
    gamma: Array
    gamma0: Array

    def _blocks(self, k: int | None, least: int, most: int) -> int:
        k = most if k is None else k
        if not least <= k <= most:
            raise ValueError(f"k must be between {least} and {most}, not {k}")
        return k

    def matrix(self, k: int | None = None) -> Array:
        """T_k as a dense array."""
        k, m = self._blocks(k, 0, len(self.omega)), len(self.gamma0)
        T = np.zeros((k, m, k, m), self.gamma0.dtype)
        i = np.arange(k)
        T[i, :, i] = self.omega[:k]
        T[i[1:], :, i[:-1]] = self.gamma[i[:-1]]
        T[i[:-1], :, i[1:]] = self.gamma[i[:-1]].conj().transpose(0, 2, 1)
        return T.reshape(k * m, k * m)

    def _band(self, k: int, shift: float = 0.0) -> Array:
        """T_k − shift·I in LAPACK's lower band storage; triangular Γ keeps the bandwidth at m."""
        m = len(self.gamma0)
        columns = np.zeros((k, 2 * m, m), self.gamma0.dtype)
        columns[:, :m], columns[:-1, m:] = self.omega[:k], self.gamma[: k - 1]
        band = np.array([columns.diagonal(-d, 1, 2).ravel() for d in range(m + (k > 1))])
        band[0] -= shift
        return band

    def ritz_values(self, k: int | None = None) -> Array:
        """The eigenvalues of T_k, rising. They lie within the spectrum of M⁻¹A. Costs O(k²m³)."""
        return scipy.linalg.eigvals_banded(self._band(self._blocks(k, 1, len(self.omega))), lower=True)

    def extreme_ritz_values(self) -> tuple[float, float]:
        """The smallest and the largest Ritz value, by bisection. Costs O(km³)."""
        band = self._band(len(self.omega))
        return _smallest_eigenvalue(band), -_smallest_eigenvalue(-band)

    def condition_estimate(self) -> float:
        """The ratio of the extreme Ritz values: a lower bound on the condition number of M⁻¹A."""
        smallest, largest = self.extreme_ritz_values()
        return largest / smallest if smallest > 0 else np.inf

    def gauss(self, k: int | None = None) -> Array:
        """The block Gauss rule Γ_0ᴴ [T_k⁻¹]₁₁ Γ_0: a lower bound on VᴴA⁻¹V for the starting block V."""
        return self._rule(list(self.omega[: self._blocks(k, 0, len(self.omega))]))

    def gauss_radau(self, mu: float, k: int | None = None) -> Array:
        """The block Gauss-Radau rule of T_{k+1}^(μ): an upper bound on VᴴA⁻¹V for 0 < μ < λ_min."""
        return self._rule(self._extended_omega(mu, k))

    def extended(self, mu: float, k: int | None = None) -> Array:
        """T_{k+1}^(μ): T_k with one more block, chosen to make μ an eigenvalue of multiplicity m."""
        return BlockTridiagonal(np.array(self._extended_omega(mu, k)), self.gamma, self.gamma0).matrix()

    def _extended_omega(self, mu: float, k: int | None) -> list[Array]:
        k = self._blocks(k, 0, len(self.gamma))
        shift = mu * np.eye(len(self.gamma0), dtype=self.gamma0.dtype)
        coupling = np.zeros_like(shift)
        for Omega, Gamma in zip(self.omega[:k], self.gamma, strict=False):
            coupling = Gamma @ np.linalg.solve(Omega - shift - coupling, adjoint(Gamma))
        return [*self.omega[:k], hermitian_part(shift + coupling)]

    def _rule(self, omega: Sequence[Array]) -> Array:
        """Γ_0ᴴ [T⁻¹]₁₁ Γ_0, as a continued fraction from the last block up."""
        gamma = [self.gamma0, *self.gamma]
        rule = np.zeros_like(self.gamma0)
        for j in reversed(range(len(omega))):
            rule = adjoint(gamma[j]) @ np.linalg.solve(omega[j] - rule, gamma[j])
        return hermitian_part(rule)


def _smallest_eigenvalue(band: Array) -> float:
    (factor,) = scipy.linalg.get_lapack_funcs(("pbtrf",), (band,))
    low, high = -2 * len(band) * np.abs(band).max(), band[0].real.min()
    resolution = -low * EPS**1.25
    while high - low > max(resolution, 1e-12 * abs(high)):
        shifted, middle = band.copy("F"), (low + high) / 2
        shifted[0] -= middle
        low, high = (middle, high) if factor(shifted, lower=1, overwrite_ab=1)[1] == 0 else (low, middle)
    return float(high)


def from_factors(Psi: Array, Delta: Array, Phi0: Array) -> BlockTridiagonal:
    """T from CG coefficients: Γ_k = Ψ_k Δ_k and Ω_{k+1} = Δ_{k+1} + Ψ_k Δ_k Ψ_kᴴ, with Delta[0] = Δ_1.

    ΨΔ is full; a unitary change of basis in each block makes Γ triangular, as block Lanczos has it.
    """
    omega, gamma, U = [Delta[0]], [], np.eye(len(Phi0))
    for k in range(1, len(Delta)):
        full = Psi[k] @ Delta[k - 1]
        U, R = np.linalg.qr(full @ U)
        U, R = with_positive_diagonal(U, R)
        gamma.append(R)
        omega.append(hermitian_part(adjoint(U) @ (Delta[k] + full @ adjoint(Psi[k])) @ U))
    return BlockTridiagonal(np.array(omega), np.array(gamma, Phi0.dtype).reshape(-1, *Phi0.shape), Phi0)
