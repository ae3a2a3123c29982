"""Pseudo-block CG: CG on each column by itself, in the passes that serve the whole block.

It is DR-BCG with diagonal coefficients, so the same bounds hold. Where multigrid converges fast, block
CG saves no iteration, and its dense products take half the time.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from .._base.snapshot import Snapshot
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Sum, Task
from ..blocks.operators import BlockOperators
from ..blocks.pseudo_block_directions import PseudoBlockDirections
from ..bounds.radau import Step
from ..reason import Failure, Reason
from .base import Descent, Method, Work

# Block CG pays where a step, on average, leaves more than this of a residual. The first steps tell little.
_SLOW, _GRACE = 0.7, 3
# What is left after so large a gain is rounding, and only a block replaces that by a sound basis.
_VANISHED = 1e-12
# Rounding leaves parts of W along a null space, which stay as the rest falls. They go after each such gain.
_PROJECT_AFTER = 1e-4
# A null space is none if AS has a greater share along it.
_LEAK = 1e-10


class SlowConvergence(Failure):
    """Block CG would pay under this preconditioner, for later groups and solves too."""


class PseudoBlockCG(Method):
    """Raises a `Failure` wherever a block would do better; that says nothing about A or M."""

    def __init__(self, ops: BlockOperators, work: Work, X: Iterate) -> None:
        self.ops, self.X, self.W = ops, X, work.R
        self.S = PseudoBlockDirections(ops, work.R, work.S, work.T)
        self.phi, self.residual = self.S.start()  # r = qφ,  s = M⁻¹q
        if not ((self.phi > 0) & (self.phi < np.inf)).all():
            raise Failure(Reason.BREAKDOWN)
        self.Phi, self.psi, self.pi = np.diag(self.phi), np.zeros_like(self.phi), np.zeros_like(self.phi)
        self.inverse = 1 / self.phi  # q = w·inverse
        self.allowed = self.phi / _SLOW**_GRACE
        self.projected_at, self.has_solution_update = self.phi, not ops.projector.has_null_space
        if ops.projector.has_null_space:
            leak, whole = ops.projector.null_space.squares(work.T), ops.dots(work.T, work.T)
            if not ops.agree((leak <= _LEAK**2 * whole).all()):
                raise Failure(Reason.BREAKDOWN)

    def measure(self) -> Task[Step]:
        yield from ()
        delta = self.S.curvatures()  # sᴴAs
        if not ((delta > 0) & (delta < np.inf)).all():
            raise Failure(Reason.BREAKDOWN)
        self.pi = 1 / delta
        return Step(self.Phi, np.diag(self.psi), np.diag(delta), np.diag(self.pi), self.residual)

    def advance(self) -> Task[None]:
        S, pi, phi = self.S, self.pi, self.phi
        if self.ops.agree((phi > self.allowed).any()):
            raise SlowConvergence(Reason.BREAKDOWN)
        if strays(self) and self.ops.agree((phi < _PROJECT_AFTER * self.projected_at).any()):
            self.ops.projector.null_space.remove(self.W)
            self.projected_at = phi
        try:
            sums = yield Sum(S.update_residual(self.inverse, pi))  # w = q − Asπ,  z = M⁻¹w
        except Failure:
            S.restore_residual(pi)
            self.inverse = np.ones_like(pi)
            raise
        psi, norms = np.sqrt(sums)  # ψ² = wᴴz
        if not ((psi > _VANISHED) & (psi < np.inf)).all():
            raise Failure(Reason.BREAKDOWN)
        S.update_directions(self.X, pi * phi, 1 / psi, psi)  # x += sπφ,  s = z/ψ + sψ
        self.phi, self.psi, self.inverse, self.residual = psi * phi, psi, 1 / psi, norms * phi
        self.Phi, self.allowed = np.diag(self.phi), _SLOW * self.allowed

    def update_solution(self, sign: int) -> None:
        self.S.move(self.X, sign * self.pi * self.phi)

    def descent(self, R: Block, scratch: Block) -> Descent:
        overlap, curvature, size = self.S.descent(R, 1 / self.phi[: R.width])
        return Descent(np.diag(overlap), np.diag(curvature), size)

    def orthogonality_error(self) -> Array:
        overlap, size = self.S.overlaps()
        # The product rounds sᴴAs by about ε·sᴴDs, for the diagonal D of A.
        return (np.abs(overlap * self.inverse - 1) + 4 * EPS * size * self.pi) * np.sqrt(self.pi) * self.phi

    def residuals(self, C: Array) -> tuple[Block, Array]:
        return self.W, self.inverse[:, None] * C

    def snapshot(self) -> Snapshot:
        step = Snapshot(W=self.W, S=self.S.directions(), phi=self.phi, psi=self.psi, inverse=self.inverse)
        return step.replace(residual=self.residual, allowed=self.allowed, projected_at=self.projected_at)

    def restore(self, saved: Snapshot) -> Task[None]:
        saved.W(self.W.array)
        self.S.set_directions(saved.S)
        self.phi, self.psi, self.inverse, self.residual = saved.phi, saved.psi, saved.inverse, saved.residual
        self.Phi, self.allowed, self.projected_at = np.diag(self.phi), saved.allowed, saved.projected_at
        yield from self.measure()


def strays(method: Method | None) -> bool:
    """Whether X and the residual may have parts along a null space, as the directions are not projected."""
    return isinstance(method, PseudoBlockCG) and method.ops.projector.has_null_space
