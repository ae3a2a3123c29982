"""Both bounds of each iterate of one Krylov space, and what its coefficients reveal about A and μ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.dispatch import Algebra
from .._base.runtime import Array
from .._base.small import EPS, adjoint, column_dots
from .._base.snapshot import Snapshot
from ..reason import Reason
from .node import FallingNode, FixedNode
from .radau import Step

# Rayleigh quotients under this share of the largest cannot be told from zero.
_SINGULAR = 16 * EPS


class IterateBounds(NamedTuple):
    """One iterate, by the recurrences. Arrays have an entry per column."""

    lower: Array
    upper: Array
    residual: Array  # ‖r‖₂
    mu: float | None
    rayleigh: float  # a lower bound on dᴴAd / dᴴMd over the next directions d


class RitzBelowMu(NamedTuple):
    """A Ritz value has turned up under μ. `node` has what is known now."""

    node: FixedNode | FallingNode | None


class NonpositiveCurvature(NamedTuple):
    """Δ is not positive definite: A has negative curvature along S·combination, or none that shows."""

    combination: Array
    seems_negative: bool


def _next_direction_gram(N: Array, Psi: Array) -> Array:
    """N_k = S_kᴴ M S_k, by N_k = I + Ψ_k N_{k-1} Ψ_kᴴ."""
    return np.eye(len(N)) + Psi @ N @ adjoint(Psi)


def gauss_step(N: Array, Phi: Array, Psi: Array, Delta: Array, Pi: Array) -> tuple[Array, float, float]:
    """Moves N on. Gives the diagonal of Θ, a bound on the Rayleigh quotients, and Δ's largest entry."""
    N[...] = _next_direction_gram(N, Psi)
    gauss = np.maximum(column_dots(Phi, Pi @ Phi), 0)
    return gauss, float(1 / np.vdot(Pi, N).real), float(Delta.diagonal().real.max())


def error_bounds(gauss: Array, radau: Array) -> tuple[Array, Array]:
    return np.sqrt(gauss), np.sqrt(np.maximum(radau, gauss))


class ErrorEstimator:
    def __init__(
        self, node: FixedNode | FallingNode | None, algebra: Algebra, keep_steps: bool = False
    ) -> None:
        self.node = node
        self._gauss_step, self._error_bounds = algebra.select(gauss_step), algebra.select(error_bounds)
        self.gauss: list[Array] = []  # diagonals of Θ_k
        self.radau: list[Array] = []  # diagonals of Θ_k^(μ)
        self.residual: list[Array] = []
        self.steps: list[Step] | None = [] if keep_steps else None
        self._N: Array | None = None
        #: A lower bound on the largest eigenvalue of M⁻¹A.
        self.largest = 0.0
        self._smallest = np.inf

    def push(self, step: Step) -> IterateBounds | Reason | RitzBelowMu | NonpositiveCurvature:
        Phi, Psi, Delta, Pi, residual = step
        if self._N is None:
            self._N = np.zeros_like(Psi)
        if Pi is None:
            self.largest = max(self.largest, Delta.diagonal().real.max())
            return self._diagnose(Delta, _next_direction_gram(self._N, Psi))
        gauss, rayleigh, largest = self._gauss_step(self._N, Phi, Psi, Delta, Pi)
        if largest > self.largest:
            self.largest = largest
        if not rayleigh >= self._smallest:
            self._smallest = rayleigh
        if not self._smallest > _SINGULAR * self.largest:
            return Reason.SINGULAR
        if self.node is None:
            self.radau.append(np.full_like(gauss, np.inf))
        elif not self.node.push(step, self.radau, EPS / 16 * self.largest):
            return RitzBelowMu(self.node) if isinstance(self.node, FixedNode) else Reason.SINGULAR
        self.gauss.append(gauss)
        self.residual.append(residual)
        if self.steps is not None:
            self.steps.append(step)
        lower, upper = self._error_bounds(gauss, self.radau[-1])
        mu = None if self.node is None else self.node.mu
        return IterateBounds(lower, upper, residual, mu, rayleigh)

    def close(self, lower: Array, upper: Array, residual: Array) -> None:
        """A last iterate, whose bounds come from elsewhere. They sharpen those of the earlier ones."""
        for rows, row in ((self.gauss, lower**2), (self.radau, upper**2), (self.residual, residual)):
            rows.append(np.concatenate((row, rows[-1][len(row) :])))

    def snapshot(self) -> Snapshot:
        """After a step that gave a `IterateBounds`."""
        gauss, radau, residual = map(np.array, (self.gauss, self.radau, self.residual))
        rows = Snapshot(gauss=gauss, radau=radau, residual=residual, node=self.node and self.node.snapshot())
        return rows.replace(N=self._N, largest=self.largest, smallest=self._smallest)

    def restore(self, saved: Snapshot) -> None:
        self.gauss, self.radau, self.residual = list(saved.gauss), list(saved.radau), list(saved.residual)
        self._N, self.largest, self._smallest = saved.N, saved.largest, saved.smallest
        if self.node is not None:
            self.node.restore(saved.node)

    def _diagnose(self, Delta: Array, N: Array) -> Reason | NonpositiveCurvature:
        if not (np.isfinite(Delta).all() and np.isfinite(N).all()):
            return Reason.NON_FINITE
        values, vectors = np.linalg.eigh(Delta)
        rayleigh = values / np.maximum(column_dots(vectors, N @ vectors), 1)
        scale = max(self.largest, np.abs(rayleigh).max())
        return NonpositiveCurvature(
            vectors[:, [rayleigh.argmin()]], bool(rayleigh.min() < -4 * _SINGULAR * scale)
        )
