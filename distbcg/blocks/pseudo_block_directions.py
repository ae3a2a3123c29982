"""The directions of pseudo-block CG, and their passes. Coefficients have an entry for each column.

Directions are kept in single precision, as M⁻¹ has rounded them that much already. The product and X use
those very numbers in double precision, so the residual stays as true as in a block.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._base.runtime import Array
from .._base.small import power_of_two
from .block import Block, Iterate
from .operators import BlockOperators


class PseudoBlockDirections:
    """The directions S, in the memory of a work block, with T = AS. Methods are collective."""

    def __init__(self, ops: BlockOperators, W: Block, S: Block, T: Block) -> None:
        assert ops.pc.fused is not None
        self._ops, self._pc, self._W, self._T, self._memory = ops, ops.pc.fused, W, T, S
        self._passes = ops.matrix.pseudo_block_kernels
        #: The panel holds S times this power of two, and T is its product.
        self._gain = 1 / float(power_of_two(self._pc.largest_scale))
        self._dots: Array | None = None

    def start(self) -> tuple[Array, Array]:
        """S = M⁻¹W/φ, for a W whose entries are about 1 at most. Gives φ and the 2-norms of W."""
        ops, unit = self._ops, np.full(self._W.width, self._gain)
        with ops.profile.pc:
            local, self._Z = self._pc.pseudo_block_step(self._W, None, unit, None)
        natural, plain = np.sqrt(ops.sum(local))
        Z = self._Z
        self._weight = (self._gain * Z.scale).astype(np.float32)
        self._weight[ops.projector.dirichlet.eliminated] = 0
        flat = as_strided(self._memory.array, (Z.panel.size // 2,), (8,))
        self._S = flat.view(np.float32).reshape(Z.panel.shape)
        self.update_directions(Iterate.nowhere(self._W), 0 * unit, 1 / natural, None)
        return natural / self._gain, plain

    def update_residual(self, keep: Array, step: Array) -> Array:
        """W ← W·keep − T·step and Z = M⁻¹W. Gives this rank's shares of the diagonals of WᴴZ and WᴴW."""
        with self._ops.profile.pc:
            local, self._Z = self._pc.pseudo_block_step(self._W, self._T, keep, step / self._gain)
        return local

    def restore_residual(self, step: Array) -> None:
        """Not collective. W += T·step."""
        self._W.add(self._T, np.diag(step / self._gain))

    def update_directions(self, X: Iterate, step: Array, fresh: Array, keep: Array | None) -> None:
        """X += S·step, then S ← Z·fresh + S·keep, and T = AS. Without `keep`, S may hold anything."""
        self._dots = self._multiply(
            (X.block.array, self._in_units(X, step), self._Z.panel, self._weight, fresh, keep)
        )

    def move(self, X: Iterate, step: Array) -> None:
        """Not collective. X += S·step."""
        self._passes.move(self._Z.instruction_set, self._S, X.block, self._in_units(X, step))

    def _in_units(self, X: Iterate, step: Array) -> Array:
        return X.in_units(step[None] / self._gain)[0]

    def descent(self, R: Block, unit: Array) -> Array:
        """The diagonals of RᴴZ, ZᴴAZ and ZᴴDZ, for Z = M⁻¹R. `unit` brings the M⁻¹-norms near 1."""
        ops = self._ops
        ops.projector.apply(R)
        with ops.profile.pc:
            local, Z = self._pc.pseudo_block_step(R, None, unit, None)
        Z.panel[ops.projector.dirichlet.eliminated] = 0
        assert ops.matrix.diagonal is not None
        forms = self._passes.forms(Z, ops.matrix.diagonal)[:, : R.width]
        return ops.sum(np.vstack([local[0], forms])) / unit / unit

    def _multiply(self, update: tuple[Array | None, ...] | None) -> Array:
        return self._passes.multiply(self._Z.instruction_set, self._S, self._T, update)

    def curvatures(self) -> Array:
        """The diagonal of SᴴAS. Unless it follows `update_directions`, T is formed anew."""
        local, self._dots = self._multiply(None) if self._dots is None else self._dots, None
        return self._ops.sum(local) / self._gain / self._gain

    def overlaps(self) -> Array:
        """The diagonals of SᴴW and of SᴴDS, for the diagonal D of A."""
        diagonal = self._ops.matrix.diagonal
        assert diagonal is not None
        operands = self._S, self._W, diagonal / self._gain  # S is zero in rows whose diagonal is negative
        return self._ops.sum(self._passes.overlaps(self._Z.instruction_set, *operands)) / self._gain

    def directions(self) -> Block:
        """Not collective. A copy of S."""
        return Block(self._S[:, : self._W.width].astype(float) / self._gain)

    def set_directions(self, fill: Callable[[Array], None]) -> None:
        """After `start`."""
        fill(S := np.empty(self._W.array.shape))
        S *= self._gain
        self._S[:, : self._W.width], self._dots = S, None
