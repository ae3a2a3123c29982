"""The hierarchy, from BoomerAMG or GAMG."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from ..._base.database import temporary_options
from ..._base.runtime import MPI, Mat, PETSc, is_complex_build, mpi_comm
from ...blocks.entries import aij_like, diagonal, stored_csr
from ..by_name import configured_pc

#: A level of at most so many rows is solved directly, on every rank.
COARSEST = 300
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


def is_solid(A: Mat) -> bool:
    """Collective. Whether neighbourhoods grow as in three dimensions, judged on a few rows of each rank."""
    first, stop = A.getOwnershipRange()

    def grows_fast(seed: int) -> bool:
        seen, front = {seed}, {seed}
        sizes: list[int] = []
        while len(sizes) < 4 and len(seen) < 400:
            rows = (A.getRow(row)[0].tolist() for row in front if first <= row < stop)
            front = set().union(*rows) - seen
            seen |= front
            sizes.append(len(seen))
        return len(seen) >= 400 or sizes[3] > 4.1 * sizes[1]

    return bool(mpi_comm(A.getComm()).allreduce(any(map(grows_fast, _some_rows(A))), MPI.LOR))


def _some_rows(A: Mat) -> list[int]:
    first, stop = A.getOwnershipRange()
    return [first + int((stop - first) * share) for share in (0.293, 0.457, 0.661) if stop > first]


def _is_even_grid(A: Mat) -> bool:
    """Whether a sequential A is like the 7-point Laplacian: alike everywhere and in all directions."""

    def is_even(row: int) -> bool:
        columns, values = A.getRow(row)
        sizes = np.abs(values[(columns != row) & (values != 0)])
        return bool(len(sizes) <= 6 and sizes.max(initial=0) <= _EVEN * sizes.min(initial=np.inf))

    sizes = diagonal(A)
    assert sizes is not None
    return bool(sizes.max() <= _EVEN * sizes.min()) and all(map(is_even, _some_rows(A)))


def boomeramg_options(A: Mat) -> dict[str, str]:
    """Collective. Aggressive coarsening pays only where the coarse matrices would fill in.

    A second such level costs up to a third more iterations, but next to none on an even grid in one piece.
    """
    levels = 1 + (A.getComm().size == 1 and _is_even_grid(A)) if is_solid(A) else 0
    settings = {**BOOMERAMG, "agg_nl": str(levels)}
    return {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}


def _suits_hypre(A: Mat) -> bool:
    is_real = not is_complex_build()
    is_shared = np.diff(A.getOwnershipRanges()).min() >= _ROWS_FOR_HYPRE
    return is_real and is_shared and not _is_system(A) and PETSc.Sys.hasExternalPackage("hypre")


def _is_system(A: Mat) -> bool:
    return has_near_null_space(A) or A.getBlockSize() > 1


def _options(A: Mat, maker: str) -> dict[str, str]:
    if maker == "gamg":
        threshold = "0" if _is_system(A) else "0.02"
        return {"pc_gamg_threshold": threshold, "pc_gamg_esteig_ksp_type": "cg"}
    if maker != "hmg":
        raise ValueError(f"the hierarchy's pc_type must be hmg or gamg, not {maker!r}")
    smallest = max(COARSEST, _ROWS_FOR_HYPRE * A.getComm().size)
    inner = {"pc_type": "hypre", **boomeramg_options(A), "pc_hypre_boomeramg_max_coarse_size": str(smallest)}
    return {f"hmg_inner_{name}": value for name, value in inner.items()}


def _is_whole(P: Mat) -> bool:
    """Whether the ranks' shares add up."""
    return (P.getOwnershipRanges()[-1], P.getOwnershipRangesColumn()[-1]) == P.getSize()


class _Matrices(NamedTuple):
    operators: list[Mat]  # from A down
    interpolations: list[Mat]
    makers: list[str]


@contextmanager
def coarsened(A: Mat, prefix: str) -> Iterator[_Matrices]:
    """Collective. A is an AIJ matrix. Options under `prefix` override ours. All is freed on leaving."""
    levels = _Matrices([A], [], [])
    first = PETSc.Options(prefix).getString("pc_type", "hmg" if _suits_hypre(A) else "gamg")
    most = PETSc.Options(prefix).getString("pc_mg_levels", "1000")
    if not (most.isdecimal() and int(most) > 0):
        raise ValueError(f"-{prefix}pc_mg_levels must be a positive integer, not {most!r}")
    with ExitStack() as stack:
        # GAMG, which can gather a level on fewer ranks, goes on where BoomerAMG ends.
        for maker in dict.fromkeys([first, "gamg"]):
            if levels.operators[-1].getSize()[0] > COARSEST and len(levels.operators) < int(most):
                # PCHMG would discard the levels that it has built, and crash.
                with temporary_options(prefix, {"pc_type": maker, "pc_mg_levels": None}):
                    _coarsen(levels, maker, prefix, stack)
        del levels.operators[int(most) :], levels.interpolations[int(most) - 1 :]
        yield levels


def _coarsen(levels: _Matrices, maker: str, prefix: str, stack: ExitStack) -> None:
    def owned(thing: Mat) -> Mat:
        stack.callback(thing.destroy)
        return thing

    operators, is_complex = levels.operators, is_complex_build()
    # GAMG transposes without conjugating, so it must make real interpolations.
    source = owned(_real_part(operators[-1])) if is_complex else operators[-1]
    options = _options(source, maker) | _NO_SMOOTHERS
    if levels.interpolations:  # a coarse level has long rows already, and would lose too much in one step
        options["pc_gamg_aggressive_coarsening"] = "0"
    pc = owned(configured_pc(source, "amg", prefix, options))
    levels.makers.append({"hmg": "BoomerAMG", "gamg": "GAMG"}[maker])
    for level in reversed(range(pc.getMGLevels() - 1)):
        P = owned(pc.getMGInterpolation(level + 1))
        if operators[-1].getSize()[0] <= COARSEST or not (P.getSize()[1] and _is_whole(P)):
            return
        if is_complex:
            P = owned(_real_part(P))
            operators.append(owned(operators[-1].ptap(P)))
        else:
            coarse, twin = owned(pc.getMGSmoother(level)).getOperators()
            operators.append(owned(coarse))
            twin.destroy()
        levels.interpolations.append(P)


def _real_part(A: Mat) -> Mat:
    start, column, value = stored_csr(A)
    return aij_like(A, start, column, value.real.astype(value.dtype))
