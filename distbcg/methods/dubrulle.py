"""Dubrulle's block CG (DR-BCG): Algorithm 4 of Meurant and Tichý, preconditioned.

It carries an orthonormal basis Q of the residual R = QΦ and never inverts Φ, so columns may be zero,
dependent or converged. Two reductions an iteration; three work blocks.

The listing takes SᴴQ = I for granted, and rounding can spoil that until the iterate diverges. So the step
is Π·SᴴQ, which never increases the error; SᴴQ rides on the first reduction. Far from I it would ruin the
recurrence instead, so columns of Q that are mere noise are made orthogonal to S before they count.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS, column_dots
from .._base.snapshot import Snapshot
from ..blocks import qr
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Product, Sum, Task
from ..blocks.operators import BlockOperators
from ..blocks.preconditioner import ScaledPanel
from ..bounds.radau import Step
from ..reason import Failure, Reason
from .base import Descent, Method, Work

# On |SᴴQ − I|. Under a cheap M forming SᴴQ would slow a step by a fifth, so I stands for it at first.
_NEGLIGIBLE = 1e-8
_RUINOUS = 0.1
# Without room, that much is natural: two steps span the whole space. If a few more do not finish, it crawls.
_GRACE = 8
# A step turns SᴴQ − I into Ψ(SᴴQ − I)Ψ⁻¹. This ratio within Ψ's diagonal magnifies it too much.
SPREAD = 1e3


class DubrulleBCG(Method):
    def __init__(self, ops: BlockOperators, work: Work, X: Iterate, precise: bool = False) -> None:
        """`precise` forms AS in double-double."""
        self.ops, self.X, self.precise = ops, X, precise
        self.Q, self.S, self.T = work.R, work.S, work.T
        self.directions = self.S
        self.residual = np.sqrt(ops.dots(work.R, work.R))
        gram = ops.sum(ops.precondition_gram(self.Q, self.T, norms=self.residual))
        self.Phi, inverse, _ = qr.factor(ops, self.Q, self.T, gram)
        self.Psi = self.Delta = np.zeros(self.Phi.shape, self.Phi.dtype)
        self.S.clear()
        # R = QΦ,  S = M⁻¹Q
        ops.update_directions(Iterate.nowhere(self.Q), self.Psi, self.Q, self.S, self.T, self.Psi, inverse)
        self.Pi: Array | None = None
        self.E: Array | None = None  # SᴴQ, where it was formed
        # |SᴴQ − I|, measured or predicted. A rough M⁻¹ is used only where A is benign.
        self.drift = 1e-4 * ops.pc.traits.noise or np.inf
        self._bearable = ops.pc.traits.noise + _NEGLIGIBLE if ops.cheap_pc else 0.0
        self._product = Product(self.S, self.T, None, precise)
        self.has_room = 2 * self.Q.width <= ops.dimension  # for a Q that is orthogonal to S
        self.grace = 0 if self.has_room else _GRACE
        # Row-major blocks would have to touch the memory of a fourth.
        self.has_solution_update = not (
            ops.pc.traits.is_diagonal or ops.projector.has_null_space or precise or work.row_major
        )

    def measure(self) -> Task[Step]:
        ops, algebra, m = self.ops, self.ops.algebra, self.S.width
        if self.drift < self._bearable:
            self.Delta, self.E = (yield self._product), None  # T = AS
        else:
            grams = yield self._product._replace(Q=self.Q)
            self.Delta, self.E = grams[:m], grams[m:]
            self.drift = ops.agree(algebra.distance_from_identity(self.E))
        self.Pi = ops.agree(algebra.invert_definite(self.Delta))
        return Step(self.Phi, self.Psi, self.Delta, self.Pi, self.residual)

    def advance(self) -> Task[None]:
        ops, Q, S, T, C = self.ops, self.Q, self.S, self.T, self._step_length()
        local, Z = ops.update_residual(Q, T, C, self.Phi)  # W = Q − ASC,  Z = M⁻¹W
        try:
            sums = yield Sum(local)
        except Failure:
            ops.multiply(S, T)
            Q.add(T, C)
            raise
        self._update_directions(qr.factor(ops, Q, T, sums[:-1]), C, Z)  # ΨᴴΨ = WᴴZ
        self.residual = ops.residual_norms(sums[-1], self.Phi)

    def _step_length(self) -> Array:
        """C = Π·SᴴQ, unless SᴴQ is ruined."""
        self.grace -= 1
        if self.E is not None and self.drift > _RUINOUS and self.grace < 0 and self.Q.width > 1:
            raise Failure(Reason.BREAKDOWN)
        return self._best_step()

    def _best_step(self) -> Array:
        assert self.Pi is not None
        return self.Pi if self.E is None else self.Pi.dot(self.E)

    def _update_directions(self, factors: qr.Factors, C: Array, Z: ScaledPanel | None) -> None:
        """X += SCΦ,  Q = WΨ⁻¹,  S = ZΨ⁻¹ + SΨᴴ. Z is in T unless it is given."""
        Psi, inverse, regular = factors
        spread = self.ops.algebra.diagonal_spread(Psi) if regular else np.inf
        Z = Z if regular else None  # a new Z is in T
        if spread > SPREAD and self.has_room:
            Z, (C, Psi, inverse) = None, self._reorthogonalise(C, Psi, inverse)
        self.ops.update_directions(self.X, C.dot(self.Phi), self.Q, self.S, self.T, Psi, inverse, Z)
        self._note(Psi, spread)

    def _note(self, Psi: Array, spread: float) -> None:
        self.Phi, self.Psi = Psi.dot(self.Phi), Psi
        self.drift = 2 * spread * max(self.drift, EPS)

    def _reorthogonalise(self, C: Array, Psi: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """A second, tiny step along S, taken from the orthonormal basis of W. Gives C, Ψ and Ψ⁻¹ anew."""
        ops, W, S, T = self.ops, self.Q, self.S, self.T
        W.transform(inverse)
        (ops.multiply_precisely if self.precise else ops.multiply)(S, T)
        G = self.Pi @ ops.inner(S, W)
        W.add(T, -G)
        again, inverse, _ = qr.factor(ops, W, T, ops.sum(ops.precondition_gram(W, T)))
        return C + G @ Psi, again @ Psi, inverse

    def update_solution(self, sign: int) -> None:
        self.ops.add_step(self.X, self.S, sign * self._best_step().dot(self.Phi))

    def descent(self, R: Block, scratch: Block) -> Descent:
        ops, Z, m = self.ops, scratch, R.width
        overlap = ops.precondition_gram(R, Z)
        curvature = ops.multiply_gram(Z, R, (m,)).reshape(m, m)
        size = ops.kernels.dots(Z.array, None, 1 / ops.diagonal_weight[:, 0])
        sums = ops.sum(np.vstack([overlap, curvature, size]))
        return Descent(sums[:m], sums[m:-1], sums[-1].real)

    def orthogonality_error(self) -> Array:
        ops, Pi, Phi = self.ops, self.Pi, self.Phi
        assert Pi is not None
        E = ops.sum(ops.local_gram(self.S, self.Q, False)) if self.E is None else self.E
        excess: Array = E @ Phi - Phi
        orthogonality_error, step = (np.sqrt(np.abs(column_dots(C, Pi @ C))) for C in (excess, Phi))
        if ops.matrix.diagonal is None:
            return orthogonality_error
        # The product rounds SᴴAS by about ε·SᴴDS, for the diagonal D of A.
        sizes = ops.weighted_norms(1 / ops.diagonal_weight, self.S, None)
        return orthogonality_error + 4 * EPS * (sizes**2 @ Pi.diagonal().real) * step

    def residuals(self, C: Array) -> tuple[Block, Array]:
        return self.Q, C

    def snapshot(self) -> Snapshot:
        blocks = Snapshot(Q=self.Q, S=self.S, T=None, pauses=None, drift=self.drift, grace=self.grace)
        return blocks.replace(
            Phi=self.Phi, Psi=self.Psi, Delta=self.Delta, Pi=self.Pi, E=self.E, residual=self.residual
        )

    def restore(self, saved: Snapshot) -> Task[None]:
        saved.Q(self.Q.array)
        saved.S(self.S.array)
        if saved.T is not None:
            saved.T(self.T.array)
        else:
            yield self._product
        self.Phi, self.Psi, self.Delta, self.Pi, self.E = saved.Phi, saved.Psi, saved.Delta, saved.Pi, saved.E
        self.residual, self.drift, self.grace = saved.residual, saved.drift, saved.grace
