"""The block multigrid as a PETSc PC."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._base.blas import numerics
from ._base.collective import warn_once
from ._base.dense import local_rows, read_rows
from ._base.runtime import PC, Array, Mat, PETSc, Vec
from .blocks.block import Block
from .embedding import contexts
from .setup.prebuilt import HasHolder

_HELP = """\
Block multigrid (distbcg) options:
  -{0}amg_precision <auto>: single or double; auto is double under any KSP but distbcg's
  -{0}amg_pc_mg_levels <no limit>: the most levels
  -{0}amg_pc_type <the fastest>: smoothed aggregation (sa), or the hierarchy of BoomerAMG (hmg) or of gamg
  -{0}bcg_reuse <auto>: what it keeps when the matrix has new values: none, interpolation or preconditioner"""


class AMG(HasHolder):
    """The multigrid of `pc="amg"` as a PC: `-pc_type distbcg`, or `-pc_python_type distbcg.AMG`.

    It takes no arguments, and is built from the PC's preconditioning matrix. Its options are those under
    `-<prefix>amg_`. The methods are PETSc's hooks.

    Example:
        >>> import distbcg
        >>> from petsc4py import PETSc
        >>> A = distbcg.gallery.poisson2d(30, 30)
        >>> ksp = PETSc.KSP().create(A.getComm())
        >>> ksp.setOperators(A)
        >>> ksp.setType("cg")
        >>> ksp.getPC().setType("python")
        >>> ksp.getPC().setPythonContext(distbcg.AMG())
        >>> x, b = A.createVecs()
        >>> b.set(1)
        >>> ksp.solve(b, x)
        >>> ksp.getConvergedReason() > 0, ksp.getIterationNumber() < 15
        (True, True)
    """

    def create(self, pc: PC) -> None:
        contexts.attach(pc, "none")

    def setFromOptions(self, pc: PC) -> None:
        self._holder.options.capture(prefix := pc.getOptionsPrefix() or "")
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(_HELP.format(prefix), comm=pc.getComm())

    @contexts.hook
    def setUp(self, pc: PC) -> None:
        self._holder.update(pc)

    @contexts.hook
    def _apply(self, pc: PC, W: Array, Z: Array) -> None:
        prebuilt = self._holder.get(pc)
        prebuilt.drop_analysis()  # only distbcg's own solver has a use for it
        if prebuilt.failure is not None:
            cause = str(prebuilt.failure).partition(":")[0]
            warn_once(pc.getComm(), f"distbcg.AMG has built no multigrid, and is the identity: {cause}")
        prebuilt.for_petsc().apply(Block(W), Block(Z))
        if prebuilt.sign < 0:
            Z *= -1

    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        result = np.empty((x.getLocalSize(), 1), PETSc.ScalarType)
        self._apply(pc, x.array_r[:, None], result)
        y.setArray(result[:, 0])

    def applyTranspose(self, pc: PC, x: Vec, y: Vec) -> None:
        result = np.empty((x.getLocalSize(), 1), PETSc.ScalarType)
        self._apply(pc, x.array_r[:, None].conj(), result)
        y.setArray(result[:, 0].conj())

    def matApply(self, pc: PC, X: Mat, Y: Mat) -> None:
        with numerics():
            self._apply(pc, read_rows(X), local_rows(Y))
        Y.stateIncrease()

    def view(self, pc: PC, viewer: Any) -> None:
        lines = self._holder.prebuilt.view() if self._holder.prebuilt else ["not set up"]
        for line in lines if viewer.getType() == "ascii" else ():
            viewer.printfASCII(f"  distbcg: {line}\n")

    @contexts.hook
    def reset(self, pc: PC) -> None:
        self._holder.clear()

    def destroy(self, pc: PC) -> None:
        self.reset(pc)
        contexts.detach(pc)
