"""Where the interpolations come from: smoothed aggregation, or first BoomerAMG or GAMG."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.database import names_under
from ..._base.runtime import Array, Comm, PETSc
from ...analysis.analyze import Analysis
from ...blocks.matrix import Matrix
from . import aggregation, petsc_hierarchy, scalar_models
from .agglomeration import Agglomeration
from .aggregation import Grid, Interpolation
from .block_rows import BlockRows, TooDense, is_compiled, stacked
from .coarsest import COARSEST
from .galerkin import Coarsened, Transfer

MAKERS = {"sa": "smoothed aggregation", "hmg": "BoomerAMG", "gamg": "GAMG"}
# Coarsening has stalled if it leaves this share of the unknowns.
_STALLED = 0.9
# All coarse levels together may have so many times the entries of A, and each half of what is left. A level
# that would have more is made without smoothing, which cannot add entries, or else not at all.
_ROOM = 4
# The same for an interpolation that has so many entries in a row, on average over the terms of AP.
_TERMS = 32


class Settings(NamedTuple):
    #: One of `MAKERS`, if the user has asked for it or no other can serve.
    maker: str | None
    most_levels: int
    #: All that the database has for the makers.
    options: dict[str, str]


def read_settings(matrix: Matrix, prefix: str) -> Settings:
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
        maker = "hmg" if petsc_hierarchy.suits_hypre(matrix) else ""
    if not maker and (not is_compiled() or any(name.startswith("pc_gamg_") for name in ours)):
        maker = "gamg"
    return Settings(maker or None, int(most), {name: database.getString(name, "") for name in ours})


class Coarsening:
    """Makes the levels of a new hierarchy, one after another. Methods are collective."""

    def __init__(
        self, analysis: Analysis, rows: BlockRows, maker: str, most_levels: int, prefix: str
    ) -> None:
        """`rows` are this rank's of a definite matrix near A."""
        matrix, size = analysis.matrix, analysis.matrix.A.getSize()[0]
        self._comm, self._left = matrix.comm, most_levels - 1
        is_due = size > COARSEST and self._left > 0
        maker = maker if maker == "sa" or analysis.is_mesh else "sa"  # PETSc's cannot back off
        self._goes_on = maker != "gamg" and is_compiled()
        self._given = (
            petsc_hierarchy.interpolations(analysis, rows, maker, prefix) if is_due and maker != "sa" else []
        )
        aggregates = is_due and maker == "sa" and is_compiled()
        self._modes = matrix.near_null_space() if aggregates else None
        self._fields = analysis.fields if aggregates and self._modes is None else None
        #: Whether it looks for the smooth vector, and a guess at that of A.
        self.guess: Array | None = None
        self.is_scaled = aggregates and analysis.is_scaled and self._modes is None and self._fields is None
        self._moved: Agglomeration | None = None
        self._room = _ROOM * self._comm.allreduce(len(rows.value)) + 2 * COARSEST**2
        #: The unknowns of a node of the finest level.
        self.block_size: int = 1 if self._modes is None else matrix.node_size
        self.makers = [MAKERS[maker]] * (aggregates or (is_due and maker != "sa"))

    def next(self, grid: Grid, size: int) -> Coarsened | None:
        """From a level with so many unknowns in all. None if it is the last."""
        for is_smoothed in (True, False):
            try:
                found = self._interpolation(grid, size, is_smoothed)
                return found and self._coarsened(grid, size, found)
            except TooDense:
                self._given = []
        return None

    def _coarsened(self, grid: Grid, size: int, found: Interpolation) -> Coarsened | None:
        comm, A = self._comm, grid.A
        if not (coarse := found.P.columns * found.P.width):
            return None
        moved = Agglomeration(comm, found.nodes, _coarse_entries(A, found), 1 if coarse <= COARSEST else None)
        # Links between ranks can stall it, and then fewer ranks help.
        if coarse > max(COARSEST, _STALLED * size) and np.count_nonzero(np.diff(moved.ranges)) >= _ranks(
            comm, A
        ):
            return None
        if self._goes_on:
            coarsened = self._within_room(grid, found.P, moved.ranges, coarse)
        else:  # GAMG has already formed its levels, and nothing could take their place
            coarsened = Transfer(comm, found.P, moved.ranges, grid.around).applied(A, grid.diagonal)
        self._moved, self._left = moved, self._left - 1
        self._modes = None if found.modes is None else _joined(moved, found.modes)
        if self._fields is not None:
            self._fields = _joined(moved, scalar_models.coarse_fields(found, self._fields))
        return coarsened

    def _within_room(self, grid: Grid, P: BlockRows, ranges: Array, coarse: int) -> Coarsened:
        """The level with so many unknowns, or `TooDense`."""
        comm, A = self._comm, grid.A
        terms, blocks = comm.allreduce(np.array([np.diff(A.start) @ np.diff(P.start), len(A.column)]))
        if terms > _TERMS * blocks + COARSEST**2:
            raise TooDense
        most = self._room / 2 * len(A.column) / max(blocks, 1) + len(A.value) + COARSEST**2
        coarsened = Transfer(comm, P, ranges, grid.around).applied(A, grid.diagonal, most)
        if 2 * (entries := comm.allreduce(len(coarsened.rows.value))) > self._room and coarse > COARSEST:
            raise TooDense
        self._room -= entries
        return coarsened

    def _interpolation(self, grid: Grid, size: int, is_smoothed: bool) -> Interpolation | None:
        comm, is_finest = self._comm, self._moved is None
        if size <= COARSEST:
            return _identity(comm, grid.A, size) if is_finest else None
        if self._left and self._given:
            found = self._given.pop(0)
            parts = self._moved.gathered(found.P) if self._moved else [found.P]
            return found._replace(P=parts[0] if len(parts) == 1 else stacked(parts, found.P))
        if not (self._left and self._goes_on):
            return None
        self.makers += [MAKERS["sa"]] * (MAKERS["sa"] not in self.makers)
        if self.is_scaled:
            w = scalar_models.smooth_vector(comm, grid, self.guess if is_finest else None)
            found = aggregation.interpolation(
                comm, scalar_models.scaled(grid, w), None, is_finest, is_smoothed
            )
            return scalar_models.unscaled(found, w)
        model = grid if self._fields is None else scalar_models.by_fields(grid, self._fields)
        return aggregation.interpolation(comm, model, self._modes, is_finest, is_smoothed)


def _coarse_entries(A: BlockRows, found: Interpolation) -> int:
    """A guess at this rank's: those of P, or for small aggregates rows as long as those of A."""
    return max(len(found.P.value), found.nodes * found.P.width**2 * len(A.column) // max(A.rows, 1))


def _joined(moved: Agglomeration, rows: Array) -> Array:
    return np.concatenate([rows[:0], *moved.gathered(rows)])


def _ranks(comm: Comm, A: BlockRows) -> int:
    return int(comm.allreduce(int(A.rows > 0)))


def _identity(comm: Comm, A: BlockRows, size: int) -> Interpolation:
    """For an A that is itself small enough to be inverted."""
    own = comm.scan(A.rows) - A.rows + np.arange(A.rows)
    return Interpolation(BlockRows(np.arange(A.rows + 1), own, np.ones(A.rows, A.value.dtype), size), A.rows)
