"""A DMDA numbers its points rank by rank. Files hold them in natural ordering: x fastest, then y, then z."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.collective import everywhere
from .._base.dmda import dmda_of
from .._base.runtime import MPI, Array, Mat, Vec, mpi_comm


def grid_of(item: Mat | Vec) -> Any:
    """Collective. The DMDA that numbers the item's rows, or None if their order is the natural one."""
    comm, grid = mpi_comm(item.getComm()), dmda_of(item)
    if comm.size == 1:
        return None
    mine = np.ravel(item.getLocalSize())[0]
    fits = reorders = False
    if grid is not None and grid.getComm().size == comm.size:
        corner, extent = grid.getCorners()
        fits = mine == grid.getDof() * math.prod(extent)
        ends = np.transpose([corner, np.add(corner, extent) - 1])[::-1]
        first, last = np.ravel_multi_index(tuple(ends), grid.getSizes()[::-1]) * grid.getDof()
        reorders = (first, last + grid.getDof()) != item.getOwnershipRange()
    return grid if everywhere(comm, fits) & comm.allreduce(bool(reorders), MPI.LOR) else None


def to_natural(grid: Any, mine: Array) -> Array:
    """Collective. Each rank keeps its number of rows."""
    return _moved(grid, mine, True)


def from_natural(grid: Any, mine: Array) -> Array:
    """Collective. The reverse."""
    return _moved(grid, mine, False)


def _moved(grid: Any, mine: Array, forward: bool) -> Array:
    ours, natural = grid.createGlobalVec(), grid.createNaturalVec()
    source, target = (ours, natural) if forward else (natural, ours)
    move = grid.globalToNatural if forward else grid.naturalToGlobal
    columns = mine.reshape(len(mine), -1)
    moved = np.empty(columns.shape, mine.dtype, order="F")
    for j, column in enumerate(columns.T):
        source.setArray(column)
        move(source, target)
        moved[:, j] = target.array_r
    ours.destroy()
    natural.destroy()
    return moved.reshape(mine.shape)
