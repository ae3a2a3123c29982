"""The interpolations of BoomerAMG or GAMG."""

from __future__ import annotations

from contextlib import ExitStack
from functools import cache

import numpy as np

from ..._base.database import temporary_options
from ..._base.runtime import Mat, PETSc, is_complex_build
from ...analysis.analyze import Analysis
from ...analysis.pmat import needs_pmat
from ...analysis.shape import long_rows
from ...blocks.entries import PLAIN_AIJ, diagonal, is_solid, some_rows, stored_csr
from ...blocks.matrix import Matrix
from ..by_name import configured_pc
from .aggregation import Interpolation
from .block_rows import BlockRows, scalar_rows
from .coarsest import COARSEST

#: The settings under which BoomerAMG is at its fastest, but for `agg_nl`.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4", "agg_num_paths": "2"}
# On each rank. PETSc 3.22 gives a rank that hypre has left without rows a row that does not exist.
_ROWS_FOR_HYPRE = 100
_EVEN = 1.5  # the ratio within which entries count as alike
# PETSc's own cycle never runs, so it should cost nothing to set up.
_NO_SMOOTHERS = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none", "mg_coarse_pc_type": "none"}


def _is_even_grid(A: Mat) -> bool:
    """Whether a sequential A is like the 7-point Laplacian: alike everywhere and in all directions."""

    def is_even(row: int) -> bool:
        columns, values = A.getRow(row)
        sizes = np.abs(values[(columns != row) & (values != 0)])
        return bool(len(sizes) <= 6 and sizes.max(initial=0) <= _EVEN * sizes.min(initial=np.inf))

    sizes = diagonal(A)
    assert sizes is not None
    return bool(sizes.max() <= _EVEN * sizes.min()) and all(map(is_even, some_rows(A)))


def boomeramg_options(A: Mat) -> dict[str, str]:
    """Collective. Aggressive coarsening pays only where the coarse matrices would fill in.

    A second such level costs up to a third more iterations, but next to none on an even grid in one piece.
    """
    levels = 1 + (A.getComm().size == 1 and _is_even_grid(A)) if is_solid(A) else 0
    settings = {**BOOMERAMG, "agg_nl": str(levels)}
    return {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}


@cache
def _has_hypre() -> bool:
    return PETSc.Sys.hasExternalPackage("hypre") and not is_complex_build()


def suits_hypre(matrix: Matrix) -> bool:
    return bool(_has_hypre() and not matrix.is_system and matrix.rows_by_rank.min() >= _ROWS_FOR_HYPRE)


def _options(A: Mat, maker: str, is_system: bool) -> dict[str, str]:
    if maker == "gamg":
        return {"pc_gamg_threshold": "0" if is_system else "0.02", "pc_gamg_esteig_ksp_type": "cg"}
    smallest = max(COARSEST, _ROWS_FOR_HYPRE * A.getComm().size)
    inner = {"pc_type": "hypre", **boomeramg_options(A), "pc_hypre_boomeramg_max_coarse_size": str(smallest)}
    inner["pc_hypre_boomeramg_relax_type_coarse"] = "Jacobi"  # else dense on each rank
    return {f"hmg_inner_{name}": value for name, value in inner.items()}


def _is_whole(P: Mat) -> bool:
    """Whether the ranks' shares add up."""
    return (P.getOwnershipRanges()[-1], P.getOwnershipRangesColumn()[-1]) == P.getSize()


def _model(analysis: Analysis, rows: BlockRows) -> Mat | None:
    """What PETSc is to coarsen, unless that is A. A long row keeps only its diagonal, or all fills in."""
    matrix, (start, column, value) = analysis.matrix, rows[:3]
    long = matrix.comm.allreduce(long_rows(matrix.comm, start) + matrix.range[0], np.append)
    if len(long):
        row = np.arange(*matrix.range).repeat(np.diff(start))
        stays = (row == column) | ~(np.isin(row, long) | np.isin(column, long))
        start, column, value = np.r_[0, np.cumsum(stays)][start], column[stays], value[stays]
    elif matrix.A.getType() in PLAIN_AIJ and not (
        is_complex_build() or needs_pmat(matrix, analysis.projector)
    ):
        return None
    # GAMG transposes without conjugating, so it must make real interpolations.
    return matrix.aij_like(start, column, value.real.astype(value.dtype, copy=False))


def interpolations(analysis: Analysis, rows: BlockRows, maker: str, prefix: str) -> list[Interpolation]:
    """Collective. From these rows of a definite matrix down, by "hmg" or "gamg". Options override ours."""
    found, A = [], analysis.matrix.A
    with ExitStack() as stack:
        if (model := _model(analysis, rows)) is not None:
            stack.callback((A := model).destroy)
        options = _options(A, maker, analysis.matrix.is_system) | _NO_SMOOTHERS
        # With a limit on the levels, PCHMG would discard those that it has built, and crash.
        with temporary_options(prefix, {"pc_type": maker, "pc_mg_levels": None}):
            stack.callback((pc := configured_pc(A, "amg", prefix, options)).destroy)
        for level in reversed(range(1, pc.getMGLevels())):
            stack.callback((P := pc.getMGInterpolation(level)).destroy)
            if P.getSize()[0] <= COARSEST or not (P.getSize()[1] and _is_whole(P)):
                break
            start, column, value = stored_csr(P)
            rows = scalar_rows((start, column, value.real.astype(value.dtype, copy=False)), P.getSize()[1])
            found.append(Interpolation(rows, P.getLocalSize()[1]))
    return found
