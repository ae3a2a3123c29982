"""A and M⁻¹ applied to blocks, within the range of the projector."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from .._base.memory import aligned_zeros
from .._base.runtime import Array, PETSc
from ..reason import Reason
from .block import Block, Iterate, Storage
from .matrix import Matrix
from .preconditioner import Preconditioner, ScaledPanel
from .projector import Projector
from .reductions import Reductions


class BlockOperators(Reductions):
    """It owns neither the matrix nor the preconditioner. Methods are collective unless they say not."""

    def __init__(self, matrix: Matrix, projector: Projector, pc: Preconditioner) -> None:
        super().__init__(matrix.comm, matrix.kernels, matrix.profile)
        self.matrix, self.projector, self.pc = matrix, projector, pc
        self.A, self.dimension = matrix.A, projector.dimension
        self.rows, self.size = self.A.getSizes()[0]
        #: Whether the dense passes apply M⁻¹ themselves.
        self.inline_pc = pc.traits.is_diagonal and not projector.has_null_space
        self._uniform = pc.uniform if self.inline_pc else None
        #: Whether M⁻¹ is so cheap that the product and the dense passes set the pace.
        self.cheap_pc = self.inline_pc or pc.traits.cost == "product"
        #: Whether nothing in an iteration needs columns, so that row-major blocks can spare the transposing.
        self.allows_row_major = (
            pc.traits.cost == "product" and matrix.packs(2, True) and not projector.null_space.needs_vecs
        )
        #: On those of M⁻¹A, where M is known to be made from this very A.
        self.eigenvalue_bound = np.inf
        #: What a NaN in M⁻¹W means. A diagonal has been tested beforehand.
        self.pc_failure = Reason.NON_FINITE if pc.traits.is_diagonal else Reason.PC_FAILED
        self._product = cache(partial(matrix.product, cheap_pc=self.cheap_pc))

    def allocate(self, width: int) -> Storage:
        return Storage(
            self.A, width, padded=not (self.matrix.general_product.uses_mats or self.pc.traits.uses_mats)
        )

    def loose_block(self, width: int, rows: int | None = None) -> Block:
        """Not collective. A few columns outside the work space."""
        rows = self.rows if rows is None else rows
        return Block(aligned_zeros(rows * width, self.dtype).reshape(width, rows).T)

    @cached_property
    def diagonal_weight(self) -> Array:
        """The root of the inverse of A's diagonal, or ones, as a column."""
        diagonal = self.matrix.diagonal
        return (
            np.ones((self.rows, 1))
            if diagonal is None
            else 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
        )

    def diagonal_model(self) -> Array:
        """Not collective. The root of a diagonal that resembles M⁻¹, as a column."""
        if self.pc.scaling is not None:
            return np.sqrt(self.pc.scaling)[:, None]
        return np.ones((self.rows, 1)) if self.pc.traits.is_diagonal else self.diagonal_weight

    # The operators. An eliminated row reads only itself, but others may read it: only S needs zeros there.

    def multiply(self, S: Block, T: Block) -> None:
        self._product(S.width).apply(S, T)

    def multiply_gram(self, S: Block, T: Block, widths: Sequence[int]) -> Array:
        """T = A S, and this rank's share of SᴴT for each group of columns, one after another."""
        return self._product(S.width).apply_gram(S, T, widths)

    def multiply_precisely(self, S: Block, T: Block) -> None:
        T.clear()
        self.matrix.subtract_precisely(T, S)
        T.array *= -1

    def subtract(self, R: Block, Q: Block, C: Array) -> None:
        """Not collective. R −= QC."""
        if (
            R.width < Q.width and not C[R.width :].any()
        ):  # as for all but the probe's column of a triangular matrix
            Q, C = Q.columns(0, R.width), C[: R.width]
        if R.width == Q.width or not R.row_major:
            self.kernels.update_gram(
                R.array, Q.array, np.ascontiguousarray(C), None, None, None, np.empty(R.width)
            )
        else:
            R.add(Q, -C)

    def add_step(self, X: Iterate, S: Block, C: Array) -> None:
        """Not collective. X += SC, as a pass of its own."""
        with self.profile.dense:
            if X.block.row_major == S.row_major:
                self.subtract(X.block, S, -self.algebra.scaled_columns(C, X.scale))
            else:
                X.add(S, C)
            PETSc.Log.logFlops(2 * self.rows * S.width * X.block.width)

    def precondition(self, W: Block, Z: Block) -> None:
        """Z = M⁻¹W. Both are projected: rounding would let the rest of W grow."""
        self.projector.apply(W)
        with self.profile.pc:
            self.pc.apply(W, Z)
        self.projector.apply(Z)

    def precondition_gram(
        self, W: Block, Z: Block, is_basis: bool = False, norms: Array | None = None
    ) -> Array:
        """The same, with this rank's share of WᴴZ. See `FusedCycle.apply_with_gram`."""
        self.projector.apply(W)
        with self.profile.pc:
            if (fused := self.pc.fused) is None:
                self.pc.apply(W, Z)
            gram = fused.apply_with_gram(W, Z, is_basis, norms) if fused else None
        self.projector.apply(Z)  # which leaves the Gram matrix as it is
        return self.local_gram(W, Z) if gram is None else gram

    def natural_squares(self, W: Block, scratch: Block, norms: Array | None = None) -> Array:
        """The squared M⁻¹-norms of W, which is projected. `norms` are its 2-norms, if they are known."""
        self.projector.apply(W)
        with self.profile.pc:
            if (local := self.pc.fused.squares(W, norms) if self.pc.fused else None) is None:
                self.pc.apply(W, scratch)
        # Projecting the image too would leave its products with W as they are.
        return self.sum(self.local_dots(W, scratch) if local is None else local)

    # The fused passes; neither is collective unless M⁻¹ is

    def update_residual(
        self, Q: Block, T: Block, Pi: Array, Phi: Array, into: Block | None = None
    ) -> tuple[Array, ScaledPanel | None]:
        """W = Q − TΠ in Q's place, and unless M⁻¹ is inline Z = M⁻¹W in T's, or else where it was made.

        Returns this rank's share of WᴴZ, with one more row for `residual_norms`;
        and Z, if it is in no block. Given `into`, Z is always formed, and there; T is then kept.
        """
        m, Pi, Phi = Q.width, np.ascontiguousarray(Pi), np.ascontiguousarray(Phi)
        sums, Z, uniform = np.zeros((m + 1, m), self.dtype), None, self._uniform
        gram, norms = sums[:m], sums[m]
        if self.pc.fused and self.projector.is_identity and not into:
            with self.profile.pc:
                Z = self.pc.fused.block_step(Q, T, Pi, Phi, gram, norms)
        if Z is None:
            with self.profile.dense:
                d, G = uniform or self.pc.scaling, gram if self.inline_pc else None
                self.kernels.update_gram(Q.array, T.array, Pi, d, None if uniform else Phi, G, norms)
                PETSc.Log.logFlops((3 + self.inline_pc - bool(uniform)) * self.rows * m * m)
            if not self.inline_pc:
                gram[...] = self.precondition_gram(Q, into or T, is_basis=True)
            elif into:
                self.precondition(Q, into)
        return sums, Z

    def residual_norms(self, row: Array, Phi: Array) -> Array:
        """The 2-norms of R = QΦ, from that reduced row. Under a uniform M, Φ has them for nothing."""
        if self._uniform is None:
            return np.sqrt(row.real)
        return self.algebra.column_norms(Phi, self._uniform)

    def update_directions(
        self,
        X: Iterate,
        C: Array,
        Q: Block,
        S: Block,
        T: Block,
        Psi: Array,
        inverse: Array,
        Z: ScaledPanel | None = None,
    ) -> None:
        """X += SC;  Q ← Q·inverse;  S ← Z·inverse + SΨᴴ, where Z = M⁻¹Q is T unless given or inline."""
        if X.block.row_major != Q.row_major:
            X.add(S, C)
            X = Iterate.nowhere(Q)
        d, *panel = (Z.scale, Z.panel) if Z else (self.pc.scaling,)
        with self.profile.dense:
            self.kernels.advance(
                X.block.array,
                self.algebra.scaled_columns(C, X.scale),
                Q.array,
                S.array,
                None if self.inline_pc else T.array,
                d,
                np.ascontiguousarray(inverse),
                np.ascontiguousarray(Psi),
                *panel,
            )
            PETSc.Log.logFlops((5 - self.inline_pc) * self.rows * Q.width**2)

    def update_images(self, T: Block, V: Block, scratch: Block, Psi: Array, inverse: Array) -> None:
        """T ← V·inverse + TΨᴴ, by the pass for the directions. Overwrites V or the scratch block."""
        Q, Z = (scratch.array, V.array) if T.row_major else (V.array, None)  # a row-major T needs a Z
        inverse, Psi = np.ascontiguousarray(inverse), np.ascontiguousarray(Psi)
        with self.profile.dense:
            self.kernels.advance(Q[:, :0], Psi[:, :0], Q, T.array, Z, None, inverse, Psi)
            PETSc.Log.logFlops(2 * self.rows * T.width**2)
