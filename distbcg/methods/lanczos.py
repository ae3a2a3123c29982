"""Block Lanczos, Algorithm 1 of Meurant and Tichý, in the M⁻¹ inner product; and the solve it gives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.runtime import Array
from .._base.small import adjoint, hermitian_part
from ..blocks import qr
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Product, Sum, Task
from ..blocks.operators import BlockOperators
from ..bounds.radau import Step
from ..reason import Failure, Reason
from .base import Method, Work


class Recurrence:
    """V_kᴴM⁻¹V_j = δI, and Z_k = M⁻¹V_k spans the Krylov space of M⁻¹A. V_k is in R and Z_k in S."""

    def __init__(self, ops: BlockOperators, work: Work) -> None:
        self.ops = ops
        self.V, self.Z, self.W, self.scratch = work.blocks
        self.Gamma = qr.orthonormalise(ops, self.V, self.Z)  # V_1 Γ_0 = V
        self.previous = ops.loose_block(self.V.width)  # V_0 = 0
        self.regular = True

    def diagonal_block(self) -> Task[Array]:
        """Ω_k, leaving W_k in W."""
        yield Product(self.Z, self.W)
        self.W.add(self.previous, -adjoint(self.Gamma))  # W = AZ_k − V_{k-1}Γᴴ
        # Not the product's own ZᴴAZ: only with this order of operations is the recurrence stable.
        Omega = self.ops.inner(self.Z, self.W)
        self.W.add(self.V, -Omega)
        return hermitian_part(Omega)

    def remove(self, basis: Sequence[tuple[Block, Block]]) -> None:
        """Make W orthogonal to each V of the pairs V, M⁻¹V."""
        overlaps = self.ops.sum(np.array([self.ops.local_inner(Z, self.W) for _, Z in basis]))
        for (V, _), overlap in zip(basis, overlaps, strict=True):
            self.W.add(V, -overlap)

    def shift(self, gram: Array, basis: Sequence[tuple[Block, Block]] = ()) -> Array:
        """V_{k+1} Γ_k = W, given M⁻¹W in scratch and gram = WᴴM⁻¹W. Returns Γ_k."""
        factors = qr.factor(self.ops, self.W, self.scratch, gram)
        self.Gamma = qr.apply(factors, self.W, self.scratch)
        self.regular = factors.regular
        if not self.regular and 2 * self.W.width <= self.ops.dimension:
            # Columns that complete a deficient W are arbitrary, and Ω needs them orthogonal to V_k.
            self.remove(basis or [(self.V, self.Z)])
            self.Gamma = qr.orthonormalise(self.ops, self.W, self.scratch) @ self.Gamma
        self.previous.assign(self.V)
        self.V.assign(self.W)
        self.Z.assign(self.scratch)
        return self.Gamma


def step_bytes(ops: BlockOperators, width: int) -> int:
    """Not collective. What one more block of the basis takes on the rank with the most rows."""
    return int(np.diff(ops.A.getOwnershipRanges()).max()) * width * np.dtype(ops.dtype).itemsize


class LanczosSolve(Method):
    """X_k = X_0 + (Z_1 … Z_k) T_k⁻¹ E_1 Φ_0. Stores one more block in each iteration."""

    def __init__(self, ops: BlockOperators, work: Work, X: Iterate, memory_limit: float) -> None:
        self.ops, self.X = ops, X
        # The groups of a batch share the limit.
        self.blocks = int(memory_limit // step_bytes(ops, work.batch_width))
        self.residual = np.sqrt(ops.dots(work.R, work.R))
        self.lanczos = Recurrence(ops, work)
        self.Phi = self.lanczos.Gamma
        self.Psi = self.coupling = np.zeros_like(self.Phi)
        self.basis: list[Block] = []
        # T = L diag(Δ) Lᴴ with Ψ below the diagonal of L; forward[j] is block j of diag(Δ)⁻¹L⁻¹E_1Φ_0.
        self.multipliers: list[Array] = []
        self.forward: list[Array] = []
        self.flushed = 0
        self.Pi: Array | None = None

    def measure(self) -> Task[Step]:
        Omega = yield from self.lanczos.diagonal_block()
        Delta = Omega - self.coupling
        self.Pi = self.ops.agree(self.ops.algebra.invert_definite(Delta))
        return Step(self.Phi, self.Psi, Delta, self.Pi, self.residual)

    def advance(self) -> Task[None]:
        ops, lanczos, Pi = self.ops, self.lanczos, self.Pi
        assert Pi is not None
        if len(self.basis) >= self.blocks:
            raise Failure(Reason.MEMORY_LIMIT)
        W, Z, step = lanczos.W, lanczos.scratch, Pi @ self.Phi
        ops.precondition(W, Z)
        gram, plain = np.split((yield Sum(np.vstack([ops.local_gram(W, Z), ops.local_gram(W, W)]))), 2)
        kept = lanczos.Z.duplicate()
        Gamma = lanczos.shift(gram)
        self.basis.append(kept)
        self.basis_bytes += kept.array.nbytes
        if not lanczos.regular and (len(self.basis) + 1) * W.width > ops.dimension:
            self.reliable = (
                False  # the space is exhausted, and what fills the block belongs to no Lanczos run
            )
        self.forward.append(self._sign(len(self.forward)) * step)
        self.Psi = Gamma @ Pi
        self.multipliers.append(self.Psi)
        self.coupling = ops.agree(hermitian_part(self.Psi @ adjoint(Gamma)))
        self.Phi = Gamma @ step
        self.residual = np.sqrt(np.abs((adjoint(step) @ plain @ step).diagonal()))  # R_k = ±W Δ⁻¹ Φ_{k-1}

    @staticmethod
    def _sign(k: int) -> int:
        return -1 if k % 2 else 1

    def residuals(self, C: Array) -> tuple[Block, Array]:
        return self.lanczos.V, self._sign(len(self.basis)) * C

    def flush(self) -> None:
        """Back substitution with Lᴴ, for the part of the right-hand side that X does not have yet."""
        if self.flushed == len(self.basis):
            return
        y = np.zeros_like(self.Phi)
        for j in reversed(range(len(self.basis))):
            y = (self.forward[j] if j >= self.flushed else 0) - adjoint(self.multipliers[j]) @ y
            self.X.add(self.basis[j], y)
        self.flushed = len(self.basis)
