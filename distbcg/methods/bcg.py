"""Standard block CG and O'Leary's scaled variant: Algorithms 2 and 3 of Meurant and Tichý, preconditioned.

Both invert RᴴM⁻¹R and PᴴAP, and break down when the residuals become dependent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from .._base.collective import together
from .._base.runtime import Array
from .._base.small import (
    EPS,
    adjoint,
    column_dots,
    conditioned_factor,
    hermitian_part,
    invert_definite,
    invert_upper,
    solve_adjoint,
)
from ..blocks import qr
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Product, Sum, Task
from ..blocks.operators import BlockOperators
from ..bounds.radau import Step
from ..reason import Failure, Reason
from .base import Method, Work

Sigma = Callable[[int, Array], Array]

# Condition numbers of a Gram matrix scaled to unit diagonal.
_UNRELIABLE = 1e10
_SINGULAR = 10 / EPS


def inverse_r(k: int, R: Array) -> Array:
    """O'Leary's choice of Σ: it makes the directions orthonormal."""
    return invert_upper(R)


class BCG(Method):
    """Algorithm 3; without `sigma` every Σ is I, which is Algorithm 2."""

    def __init__(self, ops: BlockOperators, work: Work, X: Iterate, sigma: Sigma | None = None) -> None:
        self.ops, self.X, self.sigma = ops, X, sigma
        self.R, self.P, self.T = work.R, work.S, work.T
        self.k = 0
        self._pending: Array | None = None
        self.Sigma = self.Upsilon = self._curvature = np.eye(work.R.width, dtype=ops.dtype)
        self.rho, self.residual, self.Phi, self.Phi_inverse = self._unpack(ops.sum(self._residual_sums()))
        self.Psi = np.zeros_like(self.Phi)
        self.P.assign(self.T)  # P = M⁻¹R Σ
        self._scale_directions()

    def _residual_sums(self) -> Array:
        self.ops.precondition(self.R, self.T)
        return np.vstack([self.ops.local_gram(self.R, self.T), self.ops.local_dots(self.R, self.R)])

    def _unpack(self, sums: Array) -> tuple[Array, Array, Array, Array]:
        """ρ = RᴴM⁻¹R = ΦᴴΦ, the residual norms, Φ and Φ⁻¹."""
        rho = sums[:-1]
        return rho, np.sqrt(sums[-1].real), *self._factor(rho, Reason.INDEFINITE_PC, self.ops.pc_failure)

    def _factor(self, gram: Array, if_negative: Reason, if_nan: Reason) -> tuple[Array, Array]:
        if (factors := self.ops.agree(conditioned_factor(gram, _UNRELIABLE))) is not None:
            return factors
        if (factors := self.ops.agree(conditioned_factor(gram, _SINGULAR))) is not None:
            self.reliable = False
            return factors
        if not np.isfinite(gram).all():
            raise Failure(if_nan)
        values = np.linalg.eigvalsh(gram)
        is_negative = self.ops.agree(values[0] < -np.sqrt(EPS) * np.abs(values).max())
        raise Failure(if_negative if is_negative else Reason.BREAKDOWN)

    def _scale_directions(self) -> None:
        if self.sigma is None:
            return
        R = qr.triangular_factor(self.ops, self.P, self.T)
        if not R.diagonal().all():
            raise Failure(Reason.BREAKDOWN)
        with together(self.ops.comm):
            Sigma = np.asarray(self.sigma(self.k, R), dtype=self.ops.dtype)
            if Sigma.shape != R.shape or not np.isfinite(Sigma).all():
                raise ValueError(f"sigma must return a finite matrix of shape {R.shape}")
        self.Sigma = self.ops.comm.bcast(Sigma)
        if self.ops.agree(np.linalg.slogdet(self.Sigma)[0] == 0):
            raise ValueError("sigma must return a nonsingular matrix")
        self.P.transform(self.Sigma)

    def measure(self) -> Task[Step]:
        if self._pending is not None:
            sums, self._pending = self._pending, None
            self._update_directions(sums)
        curvature = yield Product(self.P, self.T)  # PᴴAP
        factor, _ = self._factor(curvature, Reason.INDEFINITE_MATRIX, Reason.NON_FINITE)
        self._curvature = factor
        self.Upsilon = self.ops.agree(cho_solve((factor, False), adjoint(self.Sigma) @ self.rho))
        # DR-BCG's directions are S = PΣ⁻¹Φ⁻¹.
        half = factor @ np.linalg.solve(self.Sigma, self.Phi_inverse)
        Delta = hermitian_part(adjoint(half) @ half)
        Pi = self.ops.agree(invert_definite(Delta))
        if Pi is None:
            raise Failure(Reason.BREAKDOWN)
        return Step(self.Phi, self.Psi, Delta, Pi, self.residual)

    def advance(self) -> Task[None]:
        self.R.add(self.T, -self.Upsilon)  # R −= APΥ
        try:
            sums = yield Sum(self._residual_sums())
        except Failure:
            self.ops.multiply(self.P, self.T)
            self.R.add(self.T, self.Upsilon)
            raise
        self.X.add(self.P, self.Upsilon)  # X += PΥ
        self.k += 1
        self._pending = sums

    def _update_directions(self, sums: Array) -> None:
        """The new directions. This may break down, and by then the step to X has been counted."""
        Phi, Phi_inverse = self.Phi, self.Phi_inverse
        self.rho, self.residual, self.Phi, self.Phi_inverse = self._unpack(sums)
        self.Psi = self.Phi @ Phi_inverse
        Xi = self.ops.agree(np.linalg.solve(self.Sigma, cho_solve((Phi, False), self.rho)))
        self.P.transform(Xi, plus=self.T)  # P = (M⁻¹R + PΞ) Σ
        self._scale_directions()

    def orthogonality_error(self) -> Array:
        excess = solve_adjoint(
            self._curvature, self.ops.inner(self.P, self.R) - adjoint(self.Sigma) @ self.rho
        )
        return np.sqrt(column_dots(excess, excess))

    def residuals(self, C: Array) -> tuple[Block, Array]:
        return self.R, solve_triangular(self.Phi, C, check_finite=False)
