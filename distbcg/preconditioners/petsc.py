"""A PETSc PC, applied to a block."""

from __future__ import annotations

import numpy as np

from .._base.runtime import PC, Mat, PETSc
from ..blocks.block import Block
from ..blocks.columns import Columns
from ..blocks.inverse import Preconditioner

# Where PETSc has a true block solve. Elsewhere its block interface loops over columns itself, allocates
# blocks of its own (multigrid), or is refused by the default smoother (hypre).
_BLOCK_SOLVERS = ("cholmod", "mumps", "mkl_pardiso", "mkl_cpardiso")


class PetscPreconditioner(Preconditioner):
    """A PC that is set up, or the identity for None."""

    def __init__(self, pc: PC | None, A: Mat) -> None:
        self._pc, self._columns = pc, Columns(A)
        self.type = "none" if pc is None else pc.getType()
        self.is_diagonal = self.type in ("none", "jacobi")
        self.uses_mats = self._solves_blocks()
        # Read off the PC, so that all variants of Jacobi are honoured.
        if self.type == "jacobi" and pc is not None:
            ones, scaling = (np.ones((A.getLocalSize()[0], 1), PETSc.ScalarType) for _ in range(2))
            self._columns.apply(pc.apply, ones, scaling)
            self.scaling = scaling[:, 0].real.copy()

    def _solves_blocks(self) -> bool:
        if self._pc is None:
            return False
        if self.type in ("cholesky", "lu"):
            return self._pc.getFactorSolverType() in _BLOCK_SOLVERS
        return self.type == "python" and callable(getattr(self._pc.getPythonContext(), "matApply", None))

    @property
    def application(self) -> str:
        if self.is_diagonal:
            return "none" if self.scaling is None else "fused with the dense passes"
        return "by blocks" if self.uses_mats else "by columns"

    def apply(self, W: Block, Z: Block) -> None:
        if self._pc is None or self.type == "none":
            Z.assign(W)
        elif self.scaling is not None:
            np.multiply(W.array, self.scaling[:, None], out=Z.array)
        elif self.uses_mats and W.width > 1 and W.storage and Z.storage:
            self._pc.matApply(W.storage.mat(W.start, W.width), Z.storage.mat(Z.start, Z.width))
        else:
            self._columns.apply(self._pc.apply, W.array, Z.array)

    def destroy(self) -> None:
        self._columns.destroy()
