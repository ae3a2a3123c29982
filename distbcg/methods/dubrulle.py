"""Dubrulle's block CG (DR-BCG): Algorithm 4 of Meurant and Tichý, preconditioned.

It carries an orthonormal basis Q of the residual R = QΦ and never inverts Φ, so columns may be zero,
dependent or converged. Two reductions an iteration; three work blocks.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import column_dots, invert_definite
from ..blocks import qr
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Product, Sum, Task
from ..blocks.space import Space
from ..bounds.radau import Step
from ..reason import Failure
from .base import Method, Work


class DubrulleBCG(Method):
    def __init__(self, space: Space, work: Work, X: Iterate) -> None:
        self.space, self.X = space, X
        self.Q, self.S, self.T = work.R, work.S, work.T
        self.residual = np.sqrt(space.dots(work.R, work.R))
        self.Phi = qr.orthonormalise(space, self.Q, self.S)  # R = QΦ,  S = M⁻¹Q
        self.Psi = np.zeros_like(self.Phi)
        self.Pi: Array | None = None

    def measure(self) -> Task[Step]:
        Delta = yield Product(self.S, self.T)  # T = AS
        self.Pi = self.space.agree(invert_definite(Delta))
        return Step(self.Phi, self.Psi, Delta, self.Pi, self.residual)

    def advance(self) -> Task[None]:
        space, Q, S, T, Pi, Phi = self.space, self.Q, self.S, self.T, self.Pi, self.Phi
        assert Pi is not None
        try:
            sums = yield Sum(space.update_residual(Q, T, Pi, Phi))  # W = Q − ASΠ,  Z = M⁻¹W
        except Failure:
            space.multiply(S, T)
            Q.add(T, Pi)
            raise
        Psi, inverse, _ = qr.factor(space, Q, T, sums[:-1])  # ΨᴴΨ = WᴴZ
        space.update_directions(
            self.X, Pi @ Phi, Q, S, T, Psi, inverse
        )  # X += SΠΦ,  Q = WΨ⁻¹,  S = ZΨ⁻¹ + SΨᴴ
        self.Phi, self.Psi, self.residual = Psi @ Phi, Psi, np.sqrt(sums[-1].real)

    def slip(self) -> Array:
        assert self.Pi is not None
        excess: Array = self.space.inner(self.S, self.Q) @ self.Phi - self.Phi
        return np.sqrt(np.abs(column_dots(excess, self.Pi @ excess)))

    def subtract_residual(self, block: Block) -> None:
        block.add(self.Q, -self.Phi[:, : block.width])
