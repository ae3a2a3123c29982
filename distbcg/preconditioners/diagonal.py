"""No preconditioner, and diagonal ones: the dense passes apply them on the way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.collective import extremes
from .._base.runtime import Array, Comm, PETSc
from ..analysis.analyze import Analysis
from ..blocks.block import Block
from ..blocks.preconditioner import Description, Preconditioner, Traits


class Diagonal(Preconditioner):
    traits = Traits("diagonal")

    def __init__(self, kind: str, apply: Callable[[Array, Array], None] | None, analysis: Analysis) -> None:
        self._kind = kind
        matrix, dirichlet = analysis.matrix, analysis.projector.dirichlet
        rows = matrix.range[1] - matrix.range[0]
        if apply is not None:
            # Read off the PC, so that all variants of Jacobi are honoured.
            ones, inverse = (np.ones((rows, 1), PETSc.ScalarType) for _ in range(2))
            apply(ones, inverse)
            self.scaling = np.abs(inverse[:, 0]) if matrix.sign < 0 else inverse[:, 0].real.copy()
            self.scaling[dirichlet.eliminated] = 1 / dirichlet.free_diagonal
        elif dirichlet.penalty_count and matrix.diagonal is not None:
            # Or the penalty alone would put the condition number beyond reach. The lowest eigenvalue stays.
            self.scaling = np.ones(rows)
            ratios = dirichlet.free_diagonal / matrix.diagonal[dirichlet.penalty]
            self.scaling[dirichlet.penalty] = np.minimum(ratios, 1)
        self.uniform = 1.0 if self.scaling is None else _only_value(matrix.comm, self.scaling)

    def describe(self) -> Description:
        return Description(self._kind, "none" if self._kind == "none" else "fused with the dense passes")

    def apply(self, W: Block, Z: Block) -> None:
        if self.scaling is None:
            Z.assign(W)
        else:
            np.multiply(W.array, self.scaling[:, None], out=Z.array)


def _only_value(comm: Comm, scaling: Array) -> float | None:
    """Collective. Extreme ones are left to the kernels, which scale each term before they sum."""
    least, most = extremes(comm, np.where(np.isnan(scaling), np.inf, scaling))
    return float(most) if least == most and 1e-100 < most < 1e100 else None
