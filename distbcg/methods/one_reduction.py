"""DR-BCG with one reduction an iteration, and five work blocks.

It multiplies Z = M⁻¹W instead of S, before the QR, and carries T = AS by recurrence:

    W = Q − TΠ;   Z = M⁻¹W;   V = AZ
    ΨᴴΨ = WᴴZ,  SᴴT,  ZᴴT,  ZᴴV            the reduction, with X += SΠΦ behind it
    Q = WΨ⁻¹;   S = ZΨ⁻¹ + SΨᴴ;   T = VΨ⁻¹ + TΨᴴ;   Φ = ΨΦ

The next Δ is the product of the new S and T, multiplied out. Taking the old Δ for SᴴT, or −ΨᴴΨΔ for ZᴴT,
would save passes, but can multiply the iterations on an ill-conditioned A. Whatever is irregular is left
to the form with two reductions, which also renews T.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._base.runtime import Array
from .._base.small import adjoint, column_dots, hermitian_part
from .._base.snapshot import Snapshot
from ..blocks import qr
from ..blocks.block import Iterate
from ..blocks.lockstep import Product, Sum, Task
from ..blocks.operators import BlockOperators
from ..bounds.radau import Step
from ..reason import Failure
from .base import Work
from .dubrulle import SPREAD, DubrulleBCG

# Where Δ is this much smaller than its terms, it is measured instead.
_CANCELLATION = 4
# Where that is frequent, rounding sets the pace, and the little more of this form would cost up to a third
# more iterations. So each time lengthens a pause with two reductions, and each sound step shortens the next.
_LONGER, _SHORTER = 4, 0.95


def next_curvature(ST: Array, ZT: Array, ZV: Array, Psi: Array, inverse: Array) -> tuple[Array, Array]:
    """(ZΨ⁻¹ + SΨᴴ)ᴴ(VΨ⁻¹ + TΨᴴ), where SᴴV = (ZᴴT)ᴴ; and its first term, which is the largest."""
    left = adjoint(inverse)
    first = left @ ZV @ inverse
    return hermitian_part(first + (2 * left @ ZT + Psi @ ST) @ adjoint(Psi)), first


class OneReductionBCG(DubrulleBCG):
    def __init__(self, ops: BlockOperators, work: Work, X: Iterate) -> None:
        super().__init__(ops, work, X)
        assert work.V is not None
        self.Z, self.V = work.U, work.V
        #: Whether T, Δ and Π have come by recurrence, and `measure` has yet to hand them out.
        self.is_carried = False
        #: The steps with two reductions that are left of this pause, and those of the next.
        self.pause = self.next_pause = 0.0
        self._image, self._nowhere = Product(self.Z, self.V), Iterate.nowhere(self.Q)
        self._next_curvature = ops.algebra.select(next_curvature)

    def measure(self) -> Task[Step]:
        if not self.is_carried:
            return (yield from super().measure())
        self.is_carried = False
        return Step(self.Phi, self.Psi, self.Delta, self.Pi, self.residual)

    def advance(self) -> Task[None]:
        if self.pause >= 1:
            self.pause -= 1
            return (yield from super().advance())
        ops, Q, S, T, Z, m = self.ops, self.Q, self.S, self.T, self.Z, self.Q.width
        C = self._step_length()
        step, sums = C.dot(self.Phi), None
        local = [ops.update_residual(Q, T, C, self.Phi, Z)[0]]  # W = Q − TC,  Z = M⁻¹W
        if not self.drift < self._bearable:
            local.append(ops.local_gram(S, Q, False))
        local += ops.local_gram(S, T), ops.local_gram(Z, T, False)
        try:
            sums = yield Sum(np.concatenate(local), self._image, partial(ops.add_step, self.X, S, step))
            factors = qr.factor(ops, Q, T, sums[:m])  # ΨᴴΨ = WᴴZ
            if factors.regular and (spread := ops.algebra.diagonal_spread(factors.Psi)) <= SPREAD:
                self._carry(factors, spread, *sums[m + 1 :].reshape(-1, m, m))
            else:
                if factors.regular:
                    T.assign(Z)
                self._update_directions(factors, 0 * C, None)  # X has had its step
        except Failure:
            ops.add_step(self.X, S, -step)
            if sums is None:  # a vote to stop
                Q.add(T, C)
            raise
        self.residual = ops.residual_norms(sums[m], self.Phi)

    def _carry(self, factors: qr.Factors, spread: float, *grams: Array) -> None:
        """Given SᴴW if it was due, SᴴT, ZᴴT and ZᴴV."""
        ops, algebra, (Psi, inverse, _) = self.ops, self.ops.algebra, factors
        ops.update_directions(self._nowhere, Psi, self.Q, self.S, self.Z, Psi, inverse)
        ops.update_images(self.T, self.V, self.Z, Psi, inverse)
        self._note(Psi, spread)
        *due, ST, ZT, ZV = grams
        self.E = np.eye(len(Psi)) + Psi.dot(due[0]).dot(inverse) if due else None
        if self.E is not None:
            self.drift = ops.agree(algebra.distance_from_identity(self.E))
        Delta, first = self._next_curvature(ST, ZT, ZV, Psi, inverse)
        Pi = algebra.invert_definite(Delta)
        # Nor may anything but a true product show that Δ is not definite.
        is_sound = Pi is not None and np.vdot(Pi, first).real < _CANCELLATION * len(Pi)
        self.is_carried = ops.agree(bool(is_sound))
        if self.is_carried:
            self.Delta, self.Pi = ops.agree((Delta, Pi))
            self.next_pause *= _SHORTER
        else:
            self.pause, self.next_pause = self.next_pause, _LONGER * max(self.next_pause, 1)

    def orthogonality_error(self) -> Array:
        """Also what the recurrence has done to Δ, along each column's step. Overwrites T."""
        ops, S, T = self.ops, self.S, self.T
        assert self.Pi is not None
        ops.multiply(S, T)
        self.E, step = None, self.Pi @ self.Phi
        true, carried = (np.sqrt(np.abs(column_dots(step, D @ step))) for D in (ops.gram(S, T), self.Delta))
        return super().orthogonality_error() + np.abs(true - carried)

    def snapshot(self) -> Snapshot:
        """A renewed T would round otherwise, which on a hard A can cost a tenth more steps."""
        return super().snapshot().replace(T=self.T, pauses=[self.pause, self.next_pause])

    def restore(self, saved: Snapshot) -> Task[None]:
        self.pause, self.next_pause = saved.pauses or (0.0, 0.0)  # the other form may have saved it
        return super().restore(saved)
