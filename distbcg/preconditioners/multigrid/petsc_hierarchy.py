"""The interpolations of BoomerAMG or GAMG."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from ..._base.database import temporary_options
from ..._base.runtime import Mat, PETSc, is_complex_build
from ...blocks.entries import aij_like, diagonal, is_solid, some_rows, stored_csr
from ..by_name import configured_pc
from .aggregation import Interpolation
from .block_rows import scalar_rows
from .coarsest import COARSEST

#: The settings under which BoomerAMG is at its fastest, but for `agg_nl`.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4", "agg_num_paths": "2"}
# On each rank. PETSc 3.22 gives a rank that hypre has left without rows a row that does not exist.
_ROWS_FOR_HYPRE = 100
_EVEN = 1.5  # the ratio within which entries count as alike
# PETSc's own cycle never runs, so it should cost nothing to set up.
_NO_SMOOTHERS = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none", "mg_coarse_pc_type": "none"}


def has_near_null_space(A: Mat) -> bool:
    near = A.getNearNullSpace()
    found = bool(near)
    near.destroy()
    return found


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


def suits_hypre(A: Mat) -> bool:
    is_shared = np.diff(A.getOwnershipRanges()).min() >= _ROWS_FOR_HYPRE
    return (
        not is_complex_build() and is_shared and not _is_system(A) and PETSc.Sys.hasExternalPackage("hypre")
    )


def _is_system(A: Mat) -> bool:
    return has_near_null_space(A) or A.getBlockSize() > 1


def _options(A: Mat, maker: str) -> dict[str, str]:
    if maker == "gamg":
        threshold = "0" if _is_system(A) else "0.02"
        return {"pc_gamg_threshold": threshold, "pc_gamg_esteig_ksp_type": "cg"}
    smallest = max(COARSEST, _ROWS_FOR_HYPRE * A.getComm().size)
    inner = {"pc_type": "hypre", **boomeramg_options(A), "pc_hypre_boomeramg_max_coarse_size": str(smallest)}
    return {f"hmg_inner_{name}": value for name, value in inner.items()}


def _is_whole(P: Mat) -> bool:
    """Whether the ranks' shares add up."""
    return (P.getOwnershipRanges()[-1], P.getOwnershipRangesColumn()[-1]) == P.getSize()


def interpolations(A: Mat, maker: str, prefix: str) -> list[Interpolation]:
    """Collective. From an AIJ matrix down, by "hmg" or "gamg". Options under `prefix` override ours."""
    found = []
    with ExitStack() as stack:
        if is_complex_build():  # GAMG transposes without conjugating, so it must make real interpolations
            start, column, value = stored_csr(A)
            stack.callback((A := aij_like(A, start, column, value.real.astype(value.dtype))).destroy)
        # With a limit on the levels, PCHMG would discard those that it has built, and crash.
        with temporary_options(prefix, {"pc_type": maker, "pc_mg_levels": None}):
            stack.callback(
                (pc := configured_pc(A, "amg", prefix, _options(A, maker) | _NO_SMOOTHERS)).destroy
            )
        for level in reversed(range(1, pc.getMGLevels())):
            stack.callback((P := pc.getMGInterpolation(level)).destroy)
            if P.getSize()[0] <= COARSEST or not (P.getSize()[1] and _is_whole(P)):
                break
            start, column, value = stored_csr(P)
            rows = scalar_rows((start, column, value.real.astype(value.dtype, copy=False)), P.getSize()[1])
            found.append(Interpolation(rows, P.getLocalSize()[1]))
    return found
