"""A preconditioner as SciPy has them: a LinearOperator, a matrix or a function that applies M⁻¹."""

from __future__ import annotations

from typing import Any

from .._base.runtime import Mat
from ..blocks.block import Block
from ..blocks.function import Function, is_function, is_matrix, is_operator
from ..blocks.preconditioner import Description, Preconditioner


def as_function(pc: Any, A: Mat) -> Function:
    """Not collective. With a distributed A it maps this rank's rows."""
    if not (is_matrix(pc) or is_operator(pc) or is_function(pc)):
        raise TypeError(
            "pc must be a PETSc PC, the name of a PC type, a LinearOperator, a matrix, a function or None, "
            f"not {pc!r:.60}"
        )
    rows, comm = A.getLocalSize()[0], A.getComm()
    if (shape := tuple(getattr(pc, "shape", (rows, rows)))) != (rows, rows):
        where = f" on rank {comm.rank}, and each rank's pc acts on its own rows" if comm.size > 1 else ""
        raise ValueError(f"pc has the shape {shape}, but A has {rows} rows{where}")
    return Function("pc", pc)


class FunctionPreconditioner(Preconditioner):
    """The function, or its negative."""

    def __init__(self, function: Function, negated: bool = False) -> None:
        self._function, self._negated = function, negated

    def describe(self) -> Description:
        return Description("function", self._function.application)

    def apply(self, W: Block, Z: Block) -> None:
        self._function.apply(W.array, Z.array)
        if self._negated:
            Z.array *= -1
