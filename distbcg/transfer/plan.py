"""Which columns are solved, in which order, and what for."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .._base.collective import everywhere
from .._base.runtime import Array
from ..intake.sources import Dense, Source, Sparse
from ..io import limits
from ..options import Options
from ..setup.setup import Setup

Side = Dense | Sparse


class Stage(NamedTuple):
    """One side's turn. If it gives neither X nor Y for CᴴX + Yᴴ(B − AX), it only shows their sizes."""

    side: Side
    is_left: bool
    gives_x: bool = False
    gives_y: bool = False


class Plan(Source):
    """The columns of all stages, for LᴴA⁻¹R. That is CᴴA⁻¹B, or its adjoint if C is the narrower side."""

    def __init__(self, setup: Setup, B: Side, C: Side, options: Options) -> None:
        """Collective. C may be B itself."""
        ops = setup.ops
        #: If not, A⁻¹C is not the Y that the formula needs.
        is_hermitian = not _lifts_values(setup, (B, C))
        self.is_swapped = is_hermitian and C.width < B.width
        self.is_square = is_hermitian and C is B
        self.left, self.right = (B, C) if self.is_swapped else (C, B)
        #: The side that only reads solutions, and so may have a part along a null space.
        self.reader = None if C is B else C
        room = min(options.memory_limit, limits.memory() / 2)
        fits = ops.rows * self.right.width * np.dtype(ops.dtype).itemsize <= room
        self.keeps: bool = everywhere(ops.comm, fits)

        left, right = Stage(self.left, is_left=True), Stage(self.right, is_left=False)
        # What atol asks of a solve depends on the sizes of all solutions.
        rough = [right] if self.is_square else [right, left]
        steps = rough if options.atol else [] if self.keeps else rough[1:]
        steps.append(right._replace(gives_x=True, gives_y=self.is_square and self.keeps))
        if self.keeps and not self.is_square:
            steps.append(left._replace(gives_y=True))
        edges = [0, *accumulate(step.side.width for step in steps)]
        super().__init__(edges[-1])
        self._steps, self.stages = steps, [range(*pair) for pair in pairwise(edges)]

    def locate(self, columns: range) -> tuple[Stage, range]:
        """The stage of a batch, and its columns within that."""
        step, whole = next(
            pair for pair in zip(self._steps, self.stages, strict=True) if columns[0] in pair[1]
        )
        return step, range(columns.start - whole.start, columns.stop - whole.start)

    def expand(self, columns: range, out: Array) -> None:
        stage, own = self.locate(columns)
        stage.side.expand(own, out)


def _lifts_values(setup: Setup, sides: tuple[Side, Side]) -> bool:
    """Whether a side prescribes values in rows that were zeroed without their columns."""
    ops = setup.ops
    if not (dirichlet := ops.projector.dirichlet):
        return False
    reordering, mine = setup.analysis.reordering, ops.loose_block(1)
    is_used = np.zeros((reordering.users_rows, 1), ops.dtype)
    for side in sides:
        is_used[side.support] = 1
    reordering.forward(is_used, mine.array)
    return ops.anywhere(dirichlet.one_sided(mine.array[:, 0] != 0))
