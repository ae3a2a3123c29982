"""The block multigrid as a PETSc PC."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._base.dense import local_rows
from ._base.runtime import PC, Array, Mat, PETSc, Vec
from ._base.threads import numerics
from .blocks.block import Block
from .embedding import contexts
from .setup.prebuilt import Prebuilt


class AMG:
    """The multigrid of `pc="amg"` as the context of `-pc_type python -pc_python_type distbcg.AMG`.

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

    def __init__(self) -> None:
        self.prebuilt: Prebuilt | None = None

    def create(self, pc: PC) -> None:
        contexts.attach(pc, "none")

    def setUp(self, pc: PC) -> None:
        self.reset(pc)
        operator, P = pc.getOperators()
        operator.destroy()
        with numerics():
            self.prebuilt = Prebuilt(P, pc.getOptionsPrefix() or "")

    def _apply(self, W: Array, Z: Array) -> None:
        assert self.prebuilt is not None
        self.prebuilt.drop_analysis()  # only distbcg's own solver has a use for it
        self.prebuilt.preconditioner().apply(Block(W), Block(Z))
        if self.prebuilt.sign < 0:
            Z *= -1

    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        result = np.empty((x.getLocalSize(), 1), PETSc.ScalarType)
        self._apply(x.array_r[:, None], result)
        y.setArray(result[:, 0])

    def applyTranspose(self, pc: PC, x: Vec, y: Vec) -> None:
        result = np.empty((x.getLocalSize(), 1), PETSc.ScalarType)
        self._apply(x.array_r[:, None].conj(), result)
        y.setArray(result[:, 0].conj())

    def matApply(self, pc: PC, X: Mat, Y: Mat) -> None:
        with numerics():
            self._apply(local_rows(X), local_rows(Y))
        Y.stateIncrease()

    def view(self, pc: PC, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            built = self.prebuilt and self.prebuilt.preconditioner().describe()
            for line in (f"a V-cycle, {built.application}", *built.hierarchy) if built else ["not set up"]:
                viewer.printfASCII(f"  distbcg: {line}\n")

    def reset(self, pc: PC) -> None:
        if self.prebuilt is not None:
            self.prebuilt.destroy()
        self.prebuilt = None

    def destroy(self, pc: PC) -> None:
        self.reset(pc)
        contexts.detach(pc)
