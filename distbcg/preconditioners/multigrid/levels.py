"""The levels as the cycle needs them: scaled to a unit diagonal, with a smoother that is safe on any A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.collective import together
from ..._base.runtime import MPI, Array, Comm
from ...blocks import kernels
from ...blocks.entries import unknowns_of
from ...blocks.halo import Halo
from .aggregation import Grid
from .block_rows import BlockRows, is_compiled, localised
from .coarsest import COARSEST, NULL, invert
from .galerkin import Coarsened, Transfer

# Shares of a row's sum for the diagonal of the sweeps. At a half, M could be singular.
_SAFE, _DAMPED = 0.53, 2 / 3


@dataclass
class Level:
    """Rows of A, and of the interpolation P from the next level. The cycle uses sAs and s⁻¹Ps_c.

    Halos and vectors count unknowns, not nodes.
    """

    A: BlockRows
    around: Halo
    diagonal: Array
    scale: Array  # s, with the neighbours'; 0 for a row without energy
    smoother: Array  # the diagonal D of the sweeps, after scaling
    P: BlockRows
    below: Halo
    coarse_scale: Array
    #: That of galerkin.py, until a cycle has been made from it.
    H: BlockRows | None = None

    @property
    def inverse_scale(self) -> Array:
        return self.diagonal * self.scale[: self.around.own]

    @property
    def messages(self) -> int:
        """Those that this rank sends in a cycle."""
        return 2 * self.around.messages[0] + sum(self.below.messages)


class Hierarchy(NamedTuple):
    levels: list[Level]
    #: Of the coarsest level, dense; empty on all ranks but one.
    inverse: Array
    #: The least Rayleigh quotient of A over its diagonal that the cycle inverts.
    softest: float
    #: For each level from A down: its rows, its nonzeros, and the ranks that have any.
    sizes: list[list[int]]
    transfers: list[Transfer]


def border_nodes(A: BlockRows) -> Array:
    """Those that read other ranks."""
    foreign = np.flatnonzero(A.column >= A.rows) if A.columns > A.rows else np.zeros(0, int)
    return np.unique(A.start.searchsorted(foreign, "right") - 1)


def _smoother(A: BlockRows, scale: Array) -> Array:
    """Entries of other ranks lag behind in a sweep. It still converges if 2D exceeds their sum with A's.

    Where they have one sign, a mode can reach that sum, and needs a wide margin. Mixed signs, as in
    elasticity, stay far under it.
    """
    smoother = np.ones(n := A.rows * A.height)
    if len(nodes := border_nodes(A)):
        rows, border, foreign = unknowns_of(nodes, A.height), A.take(nodes).csr(), scale.copy()
        foreign[:n] = 0
        total, net = scale[rows] * (abs(border) @ foreign), scale[rows] * np.abs((border @ foreign).real)
        smoother[rows] = np.maximum(1, np.maximum(_SAFE * (1 + total), _DAMPED * (1 + net)))
    return smoother


def _grid(comm: Comm, rows: BlockRows, ranges: Array, mass: Array | None) -> tuple[Grid, Array, float]:
    """With the mass, and the least Rayleigh quotient over it among this level's basis functions."""
    A, around = localised(comm, rows, ranges)
    diagonal = A.diagonal()
    mass = np.abs(diagonal) if mass is None else mass
    is_active = diagonal > NULL * mass
    scale = 1 / np.sqrt(np.where(is_active, diagonal, np.inf))
    softest = float(np.divide(diagonal, mass, out=np.ones(len(mass)), where=is_active).min(initial=1))
    return Grid(A, around, diagonal, around.widened(A.height).extend(scale)), mass, softest


def _coarse_mass(P: BlockRows, mass: Array) -> Array:
    """This rank's share of a diagonal above Pᴴdiag(mass)P."""
    if not is_compiled():
        sizes = abs(P.csr().copy())
        return sizes.T @ (mass * (sizes @ np.ones(P.columns)))
    kernels._native.lump_mass(P, mass, coarse := np.empty(P.columns * P.width))
    return coarse


def _level(grid: Grid, P: BlockRows, below: Halo, coarse_scale: Array, H: BlockRows | None) -> Level:
    A, around, diagonal, scale = grid
    return Level(A, around.widened(A.height), diagonal, scale, _smoother(A, scale), P, below, coarse_scale, H)


def build_hierarchy(
    comm: Comm, rows: BlockRows, ranges: Array, coarsen: Callable[[Grid, int], Coarsened | None]
) -> Hierarchy:
    """Collective. For these rows of a definite or semidefinite matrix, with global columns.

    `coarsen` gets each level with its count of unknowns. A large last level is only smoothed.
    """
    levels, transfers, size = [], [], int(ranges[-1]) * rows.height
    grid, mass, softest = _grid(comm, rows, ranges, None)
    matrices, is_small = [grid.A], size <= COARSEST
    while (coarsened := coarsen(grid, size)) is not None:
        (transfer, H, rows), P = coarsened, coarsened.transfer.P
        below, size = transfer.below.widened(P.width), int(transfer.ranges[-1]) * P.width
        mass = below.collect(_coarse_mass(P, mass))
        coarse, mass, share = _grid(comm, rows, transfer.ranges, mass)
        levels.append(_level(grid, P, below, below.extend(coarse.scale[: below.own]), H))
        transfers.append(transfer)
        matrices += [coarse.A] * (not is_small)
        grid, softest = coarse, min(softest, share)
    A, share = grid.A, 1.0
    inverse: Array = np.zeros((0, 0), A.value.dtype)
    if size <= COARSEST:
        with together(comm):
            inverse, share = invert(A.csr().toarray(), grid.scale, mass)
    else:
        P = BlockRows(np.zeros(A.rows + 1, np.int64), A.column[:0], A.value[:0], 0, A.height)
        nobody = Halo(comm, np.zeros(comm.size + 1, int), np.zeros(0, int))
        levels.append(_level(grid, P, nobody, grid.scale[:0], P))
    sizes = comm.allreduce(np.array([(A.rows * A.height, len(A.value), A.rows > 0) for A in matrices]))
    return Hierarchy(levels, inverse, comm.allreduce(min(softest, share), MPI.MIN), sizes.tolist(), transfers)
