"""The compiled passes of pseudo-block CG, over single-precision panels.

`name` is an instruction set that fits the panel. Sums are this rank's shares, with an entry for each column.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.runtime import Array, PETSc
from .block import Block
from .kernels import _native
from .packed import inner_runs
from .preconditioner import ScaledPanel
from .profile import Profile
from .rows import LocalRows


class PseudoBlockKernels:
    """Those that multiply by A are collective."""

    def __init__(self, rows: LocalRows, profile: Profile) -> None:
        self._rows, self._profile = rows, profile
        self._A = (rows.start, rows.column, rows.value), inner_runs(rows)
        leading = np.flatnonzero((self._A[1] > 0) & (rows.start[:-1] < rows.start[1:]))
        # How far a row reads ahead. The last rows of a run count too, for the products with S.
        self._lead = int((rows.column[rows.start[leading + 1] - 1] - leading).max(initial=2))

    def multiply(self, name: str, S: Array, T: Block, update: tuple[Array | None, ...] | None) -> Array:
        """T = A S, and the diagonal of SᴴT. Any `update` of X and S comes first, in the same pass."""
        rows, dots = self._rows, np.zeros(T.width)
        multiply: Callable[..., None] = partial(_native.pseudo_block_update, name, *self._A)
        operands = S.shape[1], S, T.array, dots
        with self._profile.product:
            multiply(None, None, *operands, *((update, self._lead) if update else ()))
            if rows.halo:
                multiply(rows.boundary, self._fetch(S), *operands)
            PETSc.Log.logFlops((2 * len(rows.value) + 8 * len(S)) * T.width)
        return dots

    def forms(self, Z: ScaledPanel, d: Array) -> Array:
        """The diagonals of ZᴴAZ and Zᴴdiag(d)Z, for all columns of the panel."""
        sums = np.empty((2, stride := Z.panel.shape[1]))
        with self._profile.product:
            halo = self._fetch(Z.panel), self._fetch(Z.scale[:, None])
            _native.pseudo_block_forms(Z.instruction_set, *self._A, stride, (Z.panel, Z.scale), halo, d, sums)
            PETSc.Log.logFlops((2 * len(self._rows.value) + 5 * len(d)) * stride)
        return sums

    def _fetch(self, panel: Array) -> Array:
        self._profile.halo_bytes += self._rows.halo.foreign_rows * panel.shape[1] * panel.itemsize
        return self._rows.halo.fetch(panel)

    def move(self, name: str, S: Array, X: Block, step: Array) -> None:
        """X += S·diag(step)."""
        with self._profile.dense:
            _native.pseudo_block_move(name, S.shape[1], S, X.array, step)

    def overlaps(self, name: str, S: Array, W: Block, d: Array) -> Array:
        """The diagonals of SᴴW and Sᴴdiag(d)S."""
        sums = np.empty((2, W.width))
        with self._profile.dense:
            _native.pseudo_block_overlaps(name, S.shape[1], S, W.array, d, sums)
        return sums
