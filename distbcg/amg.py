"""The block multigrid as a PETSc PC."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._base.dense import local_rows
from ._base.runtime import PC, Array, Mat, PETSc, Vec
from ._base.threads import single_threaded_blas
from .analysis.reordering import Reordering
from .blocks.block import Block
from .blocks.preconditioner import Preconditioner
from .blocks.profile import Profile
from .embedding import contexts
from .options import Options
from .setup.setup import Setup


class _Built(NamedTuple):
    cycle: Preconditioner
    numbering: Reordering
    rows: int
    #: The rows that the cycle leaves out, and their diagonal.
    fixed: Array
    diagonal: Array


class _Hosted(Preconditioner):
    """The latest cycle of a PC, in the host's numbering."""

    type = "amg"
    is_fast = True

    def __init__(self) -> None:
        self._built: _Built | None = None
        self._has_fixed_rows = False

    def take(self, setup: Setup) -> None:
        ops = setup.ops
        fixed: Array = np.zeros(0, int)
        diagonal: Array = np.zeros((0, 1))
        if (constraints := ops.structure.constraints) is not None:
            fixed = constraints.fixed
            diagonal = constraints.diagonal[constraints.rows.searchsorted(fixed)]
        self._has_fixed_rows = ops.structure.fixed_rows > 0
        self._built = _Built(ops.pc, setup.numbering, ops.rows, fixed, diagonal)
        self.noise, self.messages = ops.pc.noise, ops.pc.messages

    def release(self) -> None:
        self._built = None

    @property
    def application(self) -> str:
        return "not set up" if self._built is None else self._built.cycle.application

    def apply(self, W: Block, Z: Block) -> None:
        assert self._built is not None
        cycle, numbering, rows, fixed, diagonal = self._built
        source, target = W, Z
        if numbering:
            source, target = (Block(np.empty((rows, W.width), W.array.dtype, order="F")) for _ in range(2))
            numbering.forward(W.array, source.array)
        cycle.apply(source, target)
        target.array[fixed] = source.array[fixed] / diagonal
        if numbering:
            numbering.back(target.array, Z.array)

    def apply_with_gram(self, W: Block, Z: Block, is_basis: bool) -> Array | None:
        assert self._built is not None
        if self._built.numbering or self._has_fixed_rows:
            return super().apply_with_gram(W, Z, is_basis)
        return self._built.cycle.apply_with_gram(W, Z, is_basis)


class AMG:
    """The context of `-pc_type python -pc_python_type distbcg.AMG`. The methods are PETSc's hooks."""

    def __init__(self) -> None:
        self._on_blocks = _Hosted()
        self._sign = 1.0

    def create(self, pc: PC) -> None:
        contexts.attach(pc, "none")

    def setUp(self, pc: PC) -> None:
        operator, P = pc.getOperators()
        self._on_blocks.release()
        try:
            with single_threaded_blas(), np.errstate(all="ignore"):
                options = Options(pc="amg", check_symmetry=False)
                setup = Setup(P, options, pc.getOptionsPrefix() or "", Profile(), may_partition=True)
            self._on_blocks.take(setup)
            self._sign = setup.ops.matrix.sign
            setup.destroy()
        finally:
            operator.destroy()
            P.destroy()

    def _apply(self, W: Array, Z: Array) -> None:
        self._on_blocks.apply(Block(W), Block(Z))
        if self._sign < 0:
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
        with single_threaded_blas():
            self._apply(local_rows(X), local_rows(Y))
        Y.stateIncrease()

    def view(self, pc: PC, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  distbcg: a V-cycle, {self._on_blocks.application}\n")

    def reset(self, pc: PC) -> None:
        self._on_blocks.release()

    def destroy(self, pc: PC) -> None:
        self.reset(pc)
        contexts.detach(pc)
