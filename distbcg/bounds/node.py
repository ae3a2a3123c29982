"""The node μ of the Gauss-Radau rule: fixed, or falling with the smallest Ritz value."""

from __future__ import annotations

import numpy as np

from .._base.dispatch import Algebra
from .._base.runtime import Array
from .._base.snapshot import Snapshot
from .radau import Radau, Step
from .tridiagonal import from_factors

# A μ that is λ_min to this relative accuracy is right; rounding can put a Ritz value just under it.
_SLACK = 1e-6
# The estimate lies between 1/RUNG and 1/RUNG² of the smallest Ritz value.
RUNG = 4.0


class FixedNode:
    """A fixed μ. Stores no coefficients."""

    def __init__(self, mu: float, algebra: Algebra) -> None:
        self.mu, self._algebra = mu, algebra
        self._nodes: list[Radau] = []

    def push(self, step: Step, squares: list[Array], floor: float) -> bool:
        """Append the step's squared upper bounds to `squares`. False if the step disproves μ."""
        if not squares:
            self._nodes = [Radau(mu, step.Delta, self._algebra) for mu in (self.mu, self.mu * (1 - _SLACK))]
        self._nodes = [node for node in self._nodes if node.push(step.Psi, step.Delta)]
        if self._nodes:
            squares.append(self._nodes[0].diagonal(step.Phi))
        return bool(self._nodes)

    def snapshot(self) -> Snapshot:
        return Snapshot(recurrences=[node.snapshot() for node in self._nodes])

    def restore(self, saved: Snapshot) -> None:
        self._nodes = [Radau.restored(node, self._algebra) for node in saved.recurrences]


class FallingNode:
    """About a tenth of the smallest Ritz value, at most `ceiling`.

    A second recurrence runs one rung above μ. When it fails, a Ritz value has passed it: μ's own
    recurrence takes its place, and the stored steps are replayed one rung lower. That needs no
    eigensolver, and costs two m×m matrices an iteration.
    """

    def __init__(self, ceiling: float | None, algebra: Algebra) -> None:
        self.mu, self._algebra = ceiling or np.inf, algebra
        # The first step brings their size.
        self.Phi0: Array = np.zeros((0, 0))
        self._node = self._guard = Radau(self.mu, self.Phi0)
        self.pairs: list[tuple[Array, Array]] = []

    def push(self, step: Step, squares: list[Array], floor: float) -> bool:
        """Append to `squares`, rewriting it if μ falls. False if μ would fall under `floor`."""
        if not self.pairs:
            self._start(step, floor)
        self.pairs.append((step.Psi, step.Delta))
        guard_holds = self._guard.push(step.Psi, step.Delta)
        node_holds = self._node.push(step.Psi, step.Delta)
        if node_holds:
            squares.append(self._node.diagonal(step.Phi))
        while not (guard_holds and node_holds):
            self.mu /= RUNG
            if self.mu < floor:
                return False
            self._guard, guard_holds = self._node, node_holds
            node_holds = self._replay(squares)
        return True

    def smallest_ritz_value(self) -> float:
        Psi, Delta = (np.array(blocks) for blocks in zip(*self.pairs, strict=True))
        return from_factors(Psi, Delta, self.Phi0).extreme_ritz_values()[0]

    def snapshot(self) -> Snapshot:
        recurrences = [self._node.snapshot(), self._guard.snapshot()]
        return Snapshot(mu=self.mu, Phi0=self.Phi0, pairs=np.array(self.pairs), recurrences=recurrences)

    def restore(self, saved: Snapshot) -> None:
        self.mu, self.Phi0 = saved.mu, saved.Phi0
        self.pairs = [(Psi, Delta) for Psi, Delta in saved.pairs]
        self._node, self._guard = (Radau.restored(node, self._algebra) for node in saved.recurrences)

    def _start(self, step: Step, floor: float) -> None:
        smallest = max(float(np.linalg.eigvalsh(step.Delta)[0]), floor)
        self.mu = min(self.mu, smallest / (2 * RUNG))
        self.Phi0 = step.Phi
        self._node, self._guard = (Radau(mu, step.Delta, self._algebra) for mu in (self.mu, RUNG * self.mu))

    def _replay(self, squares: list[Array]) -> bool:
        self._node, Phi = Radau(self.mu, self.pairs[0][1], self._algebra), self.Phi0
        fresh: list[Array] = []
        for Psi, Delta in self.pairs:
            if not self._node.push(Psi, Delta):
                return False
            Phi = Psi.dot(Phi) if fresh else Phi
            fresh.append(self._node.diagonal(Phi))
        squares[:] = fresh
        return True
