"""A PETSc PC, applied to a block."""

from __future__ import annotations

from contextlib import ExitStack

from .._base.collective import everywhere
from .._base.runtime import PC, PETSc, mpi_comm
from ..blocks.block import Block
from ..blocks.columns import Columns
from ..blocks.preconditioner import Description, Preconditioner, Traits

# Where PETSc has a true block solve. Elsewhere PCMatApply loops over columns itself, or in multigrid smooths
# column by column on further work blocks of its own. hypre's default smoother may refuse a block.
_BLOCK_SOLVERS = ("cholmod", "mumps", "mkl_pardiso", "mkl_cpardiso")


def _takes_blocks(pc: PC) -> bool:
    kind = pc.getType()
    if kind in ("cholesky", "lu"):
        return pc.getFactorSolverType() in _BLOCK_SOLVERS
    if kind == "python":
        return callable(getattr(pc.getPythonContext(), "matApply", None))
    if kind not in ("bjacobi", "asm"):
        return False
    if kind == "bjacobi" and not hasattr(pc, "getBJacobiSubKSP"):
        return _options_give_blocks(pc)
    with ExitStack() as stack:
        solvers = pc.getASMSubKSP() if kind == "asm" else pc.getBJacobiSubKSP()
        for ksp in solvers:
            stack.callback(ksp.destroy)
        # PETSc passes a block on only where a rank has one subdomain.
        if len(solvers) != 1 or solvers[0].getType() != "preonly":
            return False
        stack.callback((inner := solvers[0].getPC()).destroy)
        return inner.getComm().size == 1 and _takes_blocks(inner)


def _options_give_blocks(pc: PC) -> bool:
    """Older petsc4py hides the solver inside block Jacobi, so that only options can have chosen it."""
    database = PETSc.Options(pc.getOptionsPrefix() or "")
    if database.hasName("pc_bjacobi_blocks") or database.hasName("pc_bjacobi_local_blocks"):
        return False
    is_direct = database.getString("sub_ksp_type", "preonly") == "preonly"
    return is_direct and database.getString("sub_pc_factor_mat_solver_type", "petsc") in _BLOCK_SOLVERS


class PetscPreconditioner(Preconditioner):
    """A PC that is set up, or its negative."""

    def __init__(self, pc: PC, columns: Columns, negated: bool = False) -> None:
        self._pc, self._columns, self._negated = pc, columns, negated
        self._type = pc.getType()
        # Blocks of ranks may differ, and PETSc's block interface is collective.
        self.traits = Traits(uses_mats=everywhere(mpi_comm(pc.getComm()), _takes_blocks(pc)))

    def describe(self) -> Description:
        return Description(self._type, "by blocks" if self.traits.uses_mats else "by columns", pc=self._pc)

    def apply(self, W: Block, Z: Block) -> None:
        if self.traits.uses_mats and W.width > 1 and W.storage and Z.storage:
            self._pc.matApply(W.storage.mat(W.start, W.width), Z.storage.mat(Z.start, Z.width))
        else:
            self._columns.apply(self._pc.apply, W.array, Z.array)
        if self._negated:
            Z.array *= -1
