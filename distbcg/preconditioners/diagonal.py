"""No preconditioner, and diagonal ones: the dense passes apply them on the way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.collective import extremes
from .._base.runtime import Array, Comm, PETSc
from ..blocks.block import Block
from ..blocks.dirichlet_rows import Structure
from ..blocks.matrix import Matrix
from ..blocks.preconditioner import Preconditioner


class Diagonal(Preconditioner):
    is_diagonal = True

    def __init__(
        self, kind: str, apply: Callable[[Array, Array], None] | None, matrix: Matrix, structure: Structure
    ) -> None:
        self.type = kind
        constraints, rows = structure.constraints, matrix.range[1] - matrix.range[0]
        if apply is not None:
            # Read off the PC, so that all variants of Jacobi are honoured.
            ones, inverse = (np.ones((rows, 1), PETSc.ScalarType) for _ in range(2))
            apply(ones, inverse)
            self.scaling = np.abs(inverse[:, 0]) if matrix.sign < 0 else inverse[:, 0].real.copy()
            if constraints is not None:
                self.scaling[constraints.fixed] = 1 / structure.free_diagonal
        elif constraints is not None and structure.penalty_rows and matrix.diagonal is not None:
            # Or the penalty alone would put the condition number beyond reach. The lowest eigenvalue stays.
            self.scaling = np.ones(rows)
            ratios = structure.free_diagonal / matrix.diagonal[constraints.penalty]
            self.scaling[constraints.penalty] = np.minimum(ratios, 1)
        self.uniform = 1.0 if self.scaling is None else _only_value(matrix.comm, self.scaling)

    @property
    def application(self) -> str:
        return "none" if self.type == "none" else "fused with the dense passes"

    def apply(self, W: Block, Z: Block) -> None:
        if self.scaling is None:
            Z.assign(W)
        else:
            np.multiply(W.array, self.scaling[:, None], out=Z.array)


def _only_value(comm: Comm, scaling: Array) -> float | None:
    """Collective. Extreme ones are left to the kernels, which scale each term before they sum."""
    least, most = extremes(comm, np.where(np.isnan(scaling), np.inf, scaling))
    return float(most) if least == most and 1e-100 < most < 1e100 else None
