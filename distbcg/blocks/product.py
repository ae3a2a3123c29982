"""T = A S through PETSc: the general path, and the oracle for the packed one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._base.dense import create_dense, is_dense, local_rows
from .._base.runtime import Array, Mat, PETSc
from . import entries
from .block import Block
from .kernels import Kernels
from .profile import Profile


class PetscProduct:
    def __init__(
        self,
        A: Mat,
        multiply: Callable[[Array, Array], None],
        kernels: Kernels,
        profile: Profile,
        by_block: bool,
    ) -> None:
        """`multiply` uses the operator's own product. That `by_block` reads the entries of A instead."""
        self._A, self._multiply = A, multiply
        self._kernels, self._profile = kernels, profile
        self.sign = 1.0
        # For other types PETSc has no block product, or only a loop over columns.
        self.uses_mats = by_block and (A.getType() in entries.AIJ or is_dense(A))

    def apply(self, S: Block, T: Block) -> None:
        with self._profile.product:
            self._multiply(S.array, T.array)
            self._apply_sign(T)

    def sample(self, x: Array) -> Array:
        """Collective. Ax, without the sign, on the path that a block takes."""
        if not self.uses_mats:
            self._multiply(x[:, None], y := np.empty((len(x), 1), x.dtype))
            return y[:, 0]
        X, Y = create_dense(self._A, 1), create_dense(self._A, 1)
        try:
            local_rows(X)[:, 0] = x
            return local_rows(self._A.matMult(X, result=Y))[:, 0].copy()
        finally:
            Y.destroy()
            X.destroy()

    def _apply_sign(self, T: Block) -> None:
        if self.sign < 0:
            T.array *= -1

    def apply_gram(self, S: Block, T: Block, widths: Sequence[int]) -> Array:
        """T = A S, and this rank's share of SᴴT for each group of columns, one after another."""
        # A block product ties its result to one source, so only this, the regular pair, uses it.
        if self.uses_mats and S.width > 1 and S.storage and T.storage:
            with self._profile.product:
                self._A.matMult(S.storage.mat(S.start, S.width), result=T.storage.mat(T.start, T.width))
                self._apply_sign(T)
        else:
            self.apply(S, T)
        grams = np.empty(sum(w * w for w in widths), S.array.dtype)
        column = done = 0
        with self._profile.dense:
            for w in widths:
                group = np.s_[:, column : column + w]
                self._kernels.gram(S.array[group], T.array[group], grams[done : done + w * w].reshape(w, w))
                column, done = column + w, done + w * w
            PETSc.Log.logFlops(len(S.array) * done)
        return grams
