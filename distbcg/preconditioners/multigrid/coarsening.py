"""Where the interpolations come from: smoothed aggregation, or first BoomerAMG or GAMG."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.database import names_under
from ..._base.runtime import Array, Comm, Mat, PETSc, mpi_comm
from . import aggregation, petsc_hierarchy
from .agglomeration import Agglomeration
from .aggregation import Grid, Interpolation
from .block_rows import BlockRows, is_compiled, stacked
from .coarsest import COARSEST
from .galerkin import Transfer

MAKERS = {"sa": "smoothed aggregation", "hmg": "BoomerAMG", "gamg": "GAMG"}
# Coarsening has stalled if it leaves this share of the unknowns.
_STALLED = 0.9


class Settings(NamedTuple):
    #: One of `MAKERS`, if the user has asked for it or no other can serve.
    maker: str | None
    most_levels: int
    #: All that the database has for the makers.
    options: dict[str, str]


def read_settings(A: Mat, prefix: str) -> Settings:
    """An option of BoomerAMG or GAMG asks for that one, where it can serve."""
    database, names = PETSc.Options(prefix), names_under(prefix)
    maker, most = database.getString("pc_type", ""), database.getString("pc_mg_levels", "1000")
    if maker not in ("", *MAKERS):
        raise ValueError(f"the hierarchy's pc_type must be sa, hmg or gamg, not {maker!r}")
    if not (most.isdecimal() and int(most) > 0):
        raise ValueError(f"-{prefix}pc_mg_levels must be a positive integer, not {most!r}")
    if maker == "sa" and not is_compiled():
        raise ValueError(f"-{prefix}pc_type sa needs real numbers and the compiled kernels")
    ours = [name for name in names if name.startswith(("hmg_", "pc_gamg_"))]
    if not maker and is_compiled() and any(name.startswith("hmg_") for name in ours):
        maker = "hmg" if petsc_hierarchy.suits_hypre(A) else ""
    if not maker and (not is_compiled() or any(name.startswith("pc_gamg_") for name in ours)):
        maker = "gamg"
    return Settings(maker or None, int(most), {name: database.getString(name, "") for name in ours})


def near_null_space(A: Mat) -> Array | None:
    """This rank's rows of the one attached, or a constant for each unknown of a node; None for a scalar."""
    rows, size = A.getLocalSize()[0], max(1, A.getBlockSize())
    columns = []
    if space := A.getNearNullSpace():
        for vector in space.getVecs():
            columns.append(vector.array_r.copy())
            vector.destroy()
        columns += [np.ones(rows)] * bool(columns and space.hasConstant())
        space.destroy()
    return (
        np.transpose(columns) if columns else np.tile(np.eye(size), (rows // size, 1)) if size > 1 else None
    )


class Coarsening:
    """Gives the transfers of a new hierarchy, one after another. Methods are collective."""

    def __init__(self, A: Mat, maker: str, most_levels: int, prefix: str) -> None:
        """Of A, smoothed aggregation reads only the layout and the near null space."""
        self._comm, self._left = mpi_comm(A.getComm()), most_levels - 1
        self._goes_on = maker != "gamg" and is_compiled()
        is_due = A.getSize()[0] > COARSEST and self._left > 0
        self._given = petsc_hierarchy.interpolations(A, maker, prefix) if is_due and maker != "sa" else []
        self._modes = near_null_space(A) if is_due and maker == "sa" else None
        self._moved: Agglomeration | None = None
        #: The unknowns of a node of the finest level.
        self.block_size: int = 1 if self._modes is None else max(1, A.getBlockSize())
        self.makers = [MAKERS[maker]] * is_due

    def next(self, grid: Grid, size: int) -> Transfer | None:
        """From a level with so many unknowns in all. None if it is the last."""
        comm, found = self._comm, self._interpolation(grid, size)
        if found is None or not (coarse := found.P.columns * found.P.width):
            return None
        moved = Agglomeration(comm, found.nodes, len(found.P.value), 1 if coarse <= COARSEST else None)
        # Links between ranks can stall it, and then fewer ranks help.
        if coarse > max(COARSEST, _STALLED * size) and np.count_nonzero(np.diff(moved.ranges)) >= _ranks(
            comm, grid.A
        ):
            return None
        self._moved, self._left = moved, self._left - 1
        if found.modes is not None:
            self._modes = np.concatenate([found.modes[:0], *moved.gathered(found.modes)])
        return Transfer(comm, found.P, moved.ranges, grid.around)

    def _interpolation(self, grid: Grid, size: int) -> Interpolation | None:
        if size <= COARSEST:
            return _identity(self._comm, grid.A, size) if self._moved is None else None
        if self._left and self._given:
            found = self._given.pop(0)
            parts = self._moved.gathered(found.P) if self._moved else [found.P]
            return found._replace(P=parts[0] if len(parts) == 1 else stacked(parts, found.P))
        if not (self._left and self._goes_on):
            return None
        self.makers += [MAKERS["sa"]] * (MAKERS["sa"] not in self.makers)
        return aggregation.interpolation(self._comm, grid, self._modes, self._moved is None)


def _ranks(comm: Comm, A: BlockRows) -> int:
    return int(comm.allreduce(int(A.rows > 0)))


def _identity(comm: Comm, A: BlockRows, size: int) -> Interpolation:
    """For an A that is itself small enough to be inverted."""
    own = comm.scan(A.rows) - A.rows + np.arange(A.rows)
    return Interpolation(BlockRows(np.arange(A.rows + 1), own, np.ones(A.rows, A.value.dtype), size), A.rows)
