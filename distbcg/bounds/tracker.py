"""Both bounds of each iterate of one Krylov space, and what its coefficients reveal about A and μ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS, adjoint, column_dots
from ..reason import Reason
from .node import FallingNode, FixedNode
from .radau import Step

# Rayleigh quotients under this share of the largest cannot be told from zero.
_SINGULAR = 16 * EPS


class Reading(NamedTuple):
    """One iterate, by the recurrences. Arrays have an entry per column."""

    lower: Array
    upper: Array
    residual: Array  # ‖r‖₂
    mu: float | None
    rayleigh: float  # a lower bound on dᴴAd / dᴴMd over the next directions d


class Disproved:
    """A Ritz value lies under the given μ."""


class Flat(NamedTuple):
    """Δ is not positive definite: A has negative curvature along S·combination, or none that shows."""

    combination: Array
    seems_negative: bool


class Tracker:
    def __init__(self, node: FixedNode | FallingNode | None, keep_steps: bool = False) -> None:
        self.node = node
        self.gauss: list[Array] = []  # diagonals of Θ_k
        self.radau: list[Array] = []  # diagonals of Θ_k^(μ)
        self.residual: list[Array] = []
        self.steps: list[Step] | None = [] if keep_steps else None
        self._N: Array | None = None
        #: A lower bound on the largest eigenvalue of M⁻¹A.
        self.largest = 0.0
        self._smallest = np.inf

    def push(self, step: Step) -> Reading | Reason | Disproved | Flat:
        N = self._direction_gram(step)
        self.largest = max(self.largest, step.Delta.diagonal().real.max())
        if step.Pi is None:
            return self._diagnose(step.Delta, N)
        rayleigh = float(1 / np.vdot(step.Pi, N).real)
        self._smallest = min(self._smallest, rayleigh)
        if not self._smallest > _SINGULAR * self.largest:
            return Reason.SINGULAR
        gauss = np.maximum(column_dots(step.Phi, step.Pi @ step.Phi), 0)
        if self.node is None:
            self.radau.append(np.full_like(gauss, np.inf))
        elif not self.node.push(step, self.radau, EPS / 16 * self.largest):
            return Disproved() if isinstance(self.node, FixedNode) else Reason.SINGULAR
        self.gauss.append(gauss)
        self.residual.append(step.residual)
        if self.steps is not None:
            self.steps.append(step)
        lower, upper = np.sqrt(gauss), np.sqrt(np.maximum(self.radau[-1], gauss))
        mu = None if self.node is None else self.node.mu
        return Reading(lower, upper, step.residual, mu, rayleigh)

    def _direction_gram(self, step: Step) -> Array:
        """N_k = S_kᴴ M S_k, by N_k = I + Ψ_k N_{k-1} Ψ_kᴴ."""
        N = np.zeros_like(step.Psi) if self._N is None else step.Psi @ self._N @ adjoint(step.Psi)
        N.flat[:: len(N) + 1] += 1
        self._N = N
        return N

    def _diagnose(self, Delta: Array, N: Array) -> Reason | Flat:
        if not (np.isfinite(Delta).all() and np.isfinite(N).all()):
            return Reason.NON_FINITE
        values, vectors = np.linalg.eigh(Delta)
        rayleigh = values / np.maximum(column_dots(vectors, N @ vectors), 1)
        scale = max(self.largest, np.abs(rayleigh).max())
        return Flat(vectors[:, [rayleigh.argmin()]], bool(rayleigh.min() < -4 * _SINGULAR * scale))
