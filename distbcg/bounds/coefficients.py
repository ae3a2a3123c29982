"""The m×m coefficients of a solve, and the matrix-valued bounds they give."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.runtime import Array
from .._base.small import adjoint, hermitian_part
from .radau import Radau, Step
from .tridiagonal import BlockTridiagonal, from_factors


class Coefficients:
    """What `keep_coefficients=True` keeps: `result.coefficients`. Not built by users.

    Arrays have a leading index per iterate, from X_0 on. `phi`, `psi`, `delta` and `lanczos` describe the
    whole Krylov space, so they include the probe column, last, if one ran. All else is m×m.

    A method's argument `k` is an iterate, and `mu` a number under the spectrum, by default the solve's.

    Example:
        >>> import distbcg, numpy as np
        >>> result = distbcg.solve(distbcg.gallery.poisson2d(9, 9), np.eye(81, 2), keep_coefficients=True)
        >>> L, U = result.coefficients.quadratic_form_bounds()
        >>> np.allclose(L, result.array[:2]), np.allclose(U, L)
        (True, True)
    """

    def __init__(
        self, steps: Sequence[Step], scale: Array, known: Array, mu: float | None, negated: bool
    ) -> None:
        self._m = len(scale)
        padded = np.ones(len(steps[0].Phi))
        padded[: self._m] = scale
        #: Φ_k, upper triangular, with R_kᴴM⁻¹R_k = Φ_kᴴΦ_k.
        self.phi: Array = np.array([step.Phi for step in steps]) * padded
        #: Ψ_k, with Φ_k = Ψ_kΦ_{k-1}; psi[0] is zero.
        self.psi: Array = np.array([step.Psi for step in steps])
        #: Δ_{k+1} = S_kᴴAS_k, the pivot blocks of T in the basis of the residuals.
        self.delta: Array = np.array([step.Delta for step in steps])
        self._known = known
        self._mu, self._negated = mu, negated

    @cached_property
    def lanczos(self) -> BlockTridiagonal:
        """The block Lanczos matrix of this solve: Ω, Γ, Ritz values, condition estimate, quadrature."""
        return from_factors(self.psi, self.delta, self.phi[0])

    @cached_property
    def theta(self) -> Array:
        """Θ_k, by which the error matrix (X − X_k)ᴴA(X − X_k) falls in step k + 1."""
        columns = self.phi[:, :, : self._m]
        return np.array(
            [
                hermitian_part(adjoint(P) @ np.linalg.solve(D, P))
                for P, D in zip(columns, self.delta, strict=True)
            ]
        )

    def theta_mu(self, mu: float | None = None) -> Array:
        """Θ_k^(μ), the Gauss-Radau bound on the error matrix of X_k. By default μ is the solve's."""
        node = Radau(self._node(mu), self.delta[0])
        bounds = []
        for Phi, Psi, Delta in zip(self.phi, self.psi, self.delta, strict=True):
            if not node.push(Psi, Delta):
                raise ValueError(
                    f"mu = {node.mu:.6g} is not under the smallest Ritz value; pass a smaller one"
                )
            bounds.append(node.matrix(Phi[:, : self._m]))
        return np.array(bounds)

    def error_bounds(self, k: int | None = None, mu: float | None = None) -> tuple[Array, Array]:
        """L and U with L ≤ (X − X_k)ᴴA(X − X_k) ≤ U as Hermitian forms; by default for the last k."""
        last = len(self.phi) - 1
        k = last if k is None else k
        if not 0 <= k <= last:
            raise ValueError(f"k must be between 0 and {last}, not {k}")
        earlier = self.theta[k:last].sum(axis=0)
        return earlier + self.theta[last], earlier + self.theta_mu(mu)[last]

    def quadratic_form_bounds(self, mu: float | None = None) -> tuple[Array, Array]:
        """L and U with L ≤ BᴴA⁻¹B ≤ U as Hermitian forms."""
        lower, upper = self.error_bounds(0, mu)
        lower, upper = self._known + lower, self._known + upper
        return (-upper, -lower) if self._negated else (lower, upper)

    def bcg(self, mu: float | None = None) -> tuple[Array, Array, Array]:
        """Υ_k, Ξ_k and Υ_k^(μ) of standard BCG, the last by the paper's own recurrence; Ξ_0 is zero.

        These invert Φ, so they exist only while the residuals are independent. A probe column is included.
        """
        mu = self._node(mu)
        upsilon = np.linalg.solve(self.phi, np.linalg.solve(self.delta, self.phi))
        xi = np.zeros_like(upsilon)
        xi[1:] = np.linalg.solve(self.phi[:-1], self.psi[1:].conj().transpose(0, 2, 1) @ self.phi[1:])
        upsilon_mu = [np.eye(upsilon.shape[1]) / mu]
        for k in range(1, len(upsilon)):
            excess = upsilon_mu[-1] - upsilon[k - 1]
            upsilon_mu.append(np.linalg.solve(mu * excess + xi[k], excess))
        return upsilon, xi, np.array(upsilon_mu)

    def _node(self, mu: float | None) -> float:
        mu = self._mu if mu is None else mu
        if mu is None or not mu > 0:
            raise ValueError("an upper bound needs a positive mu, here or in the solve")
        return mu
