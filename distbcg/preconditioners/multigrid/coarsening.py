"""The hierarchy, from BoomerAMG or GAMG."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ..._base.runtime import MPI, Array, Mat, PETSc, mpi_comm
from ..by_name import configured_pc

#: A level of at most so many rows is solved directly, on every rank.
COARSEST = 300
#: The settings under which BoomerAMG is at its fastest, but for `agg_nl`.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4", "agg_num_paths": "2"}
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

    seeds = (first + (stop - first) * np.array([0.293, 0.457, 0.661])).astype(int) if stop > first else []
    return bool(mpi_comm(A.getComm()).allreduce(any(map(grows_fast, seeds)), MPI.LOR))


def boomeramg_options(A: Mat) -> dict[str, str]:
    """Collective. Aggressive coarsening pays only where the coarse matrices would fill in."""
    settings = {**BOOMERAMG, "agg_nl": str(int(is_solid(A)))}
    return {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}


def _options(A: Mat) -> dict[str, str]:
    is_system = has_near_null_space(A) or A.getBlockSize() > 1
    is_real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
    if is_real and not is_system and PETSc.Sys.hasExternalPackage("hypre"):
        inner = {"pc_type": "hypre", **boomeramg_options(A)}
        return {"pc_type": "hmg", **{f"hmg_inner_{name}": value for name, value in inner.items()}}
    return {"pc_type": "gamg"}


@contextmanager
def hierarchy(A: Mat, prefix: str) -> Iterator[tuple[list[Mat], list[Mat], str]]:
    """Collective. The matrices from A down, the interpolations between them, and who made them.

    A is an AIJ matrix. Options under `prefix` override those chosen here. All is freed on leaving.
    """
    with ExitStack() as stack:

        def owned(thing: Mat) -> Mat:
            stack.callback(thing.destroy)
            return thing

        operators, interpolations, maker = [A], [], "no coarsening"
        if A.getSize()[0] > COARSEST:
            is_complex = np.issubdtype(PETSc.ScalarType, np.complexfloating)
            # GAMG transposes without conjugating, so it must make real interpolations.
            source = owned(_real_part(A)) if is_complex else A
            threshold = "0" if has_near_null_space(A) or A.getBlockSize() > 1 else "0.02"
            gamg = {"pc_gamg_threshold": threshold, "pc_gamg_esteig_ksp_type": "cg"}
            options = _options(A)
            options |= (
                gamg if PETSc.Options(prefix).getString("pc_type", options["pc_type"]) == "gamg" else {}
            )
            pc = owned(configured_pc(source, "amg", prefix, options | _NO_SMOOTHERS))
            if pc.getType() not in ("hmg", "gamg"):
                raise ValueError(f"-{prefix}pc_type must be hmg or gamg, not {pc.getType()!r}")
            maker = "BoomerAMG" if pc.getType() == "hmg" else "GAMG"
            for level in reversed(range(pc.getMGLevels() - 1)):
                P = owned(pc.getMGInterpolation(level + 1))
                if operators[-1].getSize()[0] <= COARSEST or not P.getSize()[1]:
                    break
                if is_complex:
                    P = owned(_real_part(P))
                    operators.append(owned(operators[-1].ptap(P)))
                else:
                    coarse, twin = owned(pc.getMGSmoother(level)).getOperators()
                    operators.append(owned(coarse))
                    twin.destroy()
                interpolations.append(P)
        yield operators, interpolations, maker


def _real_part(A: Mat) -> Mat:
    start, column, value = A.getValuesCSR()
    real: Array = value.real.astype(value.dtype)
    copy = PETSc.Mat().createAIJ(A.getSizes(), A.getBlockSizes(), csr=(start, column, real), comm=A.getComm())
    if near := A.getNearNullSpace():
        copy.setNearNullSpace(near)
        near.destroy()
    return copy
