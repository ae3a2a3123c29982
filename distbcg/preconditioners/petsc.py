"""A PETSc PC, applied to a block."""

from __future__ import annotations

from .._base.runtime import PC
from ..blocks.block import Block
from ..blocks.columns import Columns
from ..blocks.inverse import Preconditioner

# Where PETSc has a true block solve. Elsewhere its block interface loops over columns itself, allocates
# blocks of its own (multigrid), or is refused by the default smoother (hypre).
_BLOCK_SOLVERS = ("cholmod", "mumps", "mkl_pardiso", "mkl_cpardiso")


class PetscPreconditioner(Preconditioner):
    """A PC that is set up, or its negative."""

    def __init__(self, pc: PC, columns: Columns, negated: bool = False) -> None:
        self._pc, self._columns, self._negated = pc, columns, negated
        self.type = pc.getType()
        if self.type in ("cholesky", "lu"):
            self.uses_mats = pc.getFactorSolverType() in _BLOCK_SOLVERS
        elif self.type == "python":
            self.uses_mats = callable(getattr(pc.getPythonContext(), "matApply", None))

    @property
    def application(self) -> str:
        return "by blocks" if self.uses_mats else "by columns"

    def apply(self, W: Block, Z: Block) -> None:
        if self.uses_mats and W.width > 1 and W.storage and Z.storage:
            self._pc.matApply(W.storage.mat(W.start, W.width), Z.storage.mat(Z.start, Z.width))
        else:
            self._columns.apply(self._pc.apply, W.array, Z.array)
        if self._negated:
            Z.array *= -1
