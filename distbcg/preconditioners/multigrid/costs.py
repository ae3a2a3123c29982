"""What a hierarchy costs, in iterations. From `benchmarks/hierarchies.py`; only rough figures matter."""

from __future__ import annotations

from ..._base.runtime import Mat
from ...analysis.analyze import Analysis
from ...blocks import entries
from ...blocks.matrix import Matrix
from .petsc_hierarchy import suits_hypre

# In iterations of one column.
_BUILD = {"sa": 28.0, "hmg": 75.0, "gamg": 100.0}
_REFRESH = 18.0
# The columns for one A from which BoomerAMG's faster cycles repay its set-up: where it halves the iterations,
# as on operators of fourth order; on a 3D grid; and elsewhere.
_SOME, _MANY_ON_A_GRID, _MANY = 8, 48, 160
_GRID_ENTRIES = 8  # in a row
_SLOW = 5  # iterations for a digit
# With so many rows on a rank a cycle waits for memory, and one column gains as much as four of a block.
_BEYOND_CACHE = 100_000


def _iteration(columns: int) -> float:
    return max(1.0, 0.75 + columns / 6)


def of_build(maker: str, columns: int) -> float:
    return _BUILD[maker] / _iteration(columns)


def of_refresh(columns: int) -> float:
    return _REFRESH / _iteration(columns)


def weight(A: Mat, columns: int) -> int:
    """What a solve counts for in `fastest_maker`."""
    return max(columns, 4) if A.getSize()[0] >= _BEYOND_CACHE * A.getComm().size else columns


def fastest_maker(analysis: Analysis, columns: int, before: int, per_digit: float) -> str:
    """Collective. For so many columns, after solves of that weight and that pace with the same A."""
    matrix = analysis.matrix
    if not suits_hypre(matrix) or not _repays_boomeramg(matrix, columns, before, per_digit):
        return "sa"
    if analysis.fields is not None or not analysis.is_mesh:
        return "sa"
    # BoomerAMG has only the constant.
    return "sa" if analysis.is_scaled and matrix.is_like_laplacian else "hmg"


def _repays_boomeramg(matrix: Matrix, columns: int, before: int, per_digit: float) -> bool:
    if (total := before + columns) < _SOME:
        return False
    if per_digit > _SLOW or (not before and matrix.is_readable and not matrix.is_like_laplacian):
        return True
    if total < _MANY_ON_A_GRID or not matrix.is_solid:  # in a plane it gains only on wide blocks
        return columns >= _MANY
    return total >= _MANY or (entries.nonzeros(matrix.A) or 0) <= _GRID_ENTRIES * matrix.A.getSize()[0]
