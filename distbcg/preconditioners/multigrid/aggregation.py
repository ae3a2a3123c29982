"""Smoothed aggregation, after Vaněk, Mandel and Brezina. Aggregates lie within a rank.

A scalar problem has the constant for its near null space. Its weak links count as part of the diagonal, and
its interpolation is truncated; both keep the constant. Neither would keep a system's rotations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.random import TEST_LEFT, uniform
from ..._base.runtime import Array, Comm
from ...analysis.shape import long_rows
from ...blocks import kernels
from ...blocks.halo import Halo
from .block_rows import BlockRows, adjoint, product, resized, room

# The smoother alone deals with a row whose diagonal is so many times the rest.
_DOMINANT = 5.0
_LANCZOS_STEPS = 5


class _Smoothing(NamedTuple):
    #: A link is strong if it has this share of the strongest in its row.
    strong: float
    #: Of Jacobi's step, where the largest eigenvalue of D⁻¹A is 2.
    damping: float
    #: Those that a row of a scalar interpolation keeps.
    most_entries: int = 0


# Coarse levels have longer rows, whose largest eigenvalue is smaller.
_FINEST, _COARSE, _SYSTEM = _Smoothing(0.3, 0.8, 4), _Smoothing(0.4, 0.95, 6), _Smoothing(0.1, 0.8)


class Grid(NamedTuple):
    """A level before it is coarsened. Its rows are nodes, each with a block of unknowns."""

    A: BlockRows
    around: Halo
    diagonal: Array
    #: The root of the inverse of the diagonal, with the neighbours'; 0 for an unknown without energy.
    scale: Array


class Interpolation(NamedTuple):
    #: With global columns.
    P: BlockRows
    #: This rank's nodes of the coarse level, and their rows of its near null space.
    nodes: int
    modes: Array | None = None
    #: Of each of this rank's fine nodes, or −1.
    aggregates: Array | None = None


def interpolation(
    comm: Comm, grid: Grid, modes: Array | None, is_finest: bool, is_smoothed: bool = True
) -> Interpolation:
    """Collective. `modes` are this rank's rows of the near null space, or None for the constant."""
    A, native = grid.A, kernels._native
    graph, (strong, damping, most) = A, _SYSTEM if modes is not None else _FINEST if is_finest else _COARSE
    if modes is not None:
        A = A.emptied(long_rows(comm, A.start))  # their rows of P would be as long
        native.block_norms(A, grid.scale, norms := np.empty(len(A.column)))
        graph = BlockRows(A.start, A.column, norms, A.columns)
    native.strongest_links(graph, _DOMINANT, limit := np.empty(A.rows))
    limit *= strong
    limit[~((limit > 0) & (grid.scale[: A.rows * A.height].reshape(-1, A.height).any(axis=1)))] = np.inf
    count = native.aggregate(graph, limit, own := np.empty(A.rows, np.int32))
    aggregates, numbers, total = _with_neighbours(comm, grid.around, own, count)
    if modes is not None:
        P, modes = _tentative(grid, aggregates, count, len(numbers), modes)
        if is_smoothed:
            step = 2 * damping / _largest_eigenvalue(comm, grid)
            squares = grid.scale[: len(grid.diagonal)] ** 2
            P = product(A, P, diagonal=(1 - 1 / step) * grid.diagonal, left=-step * squares)
        else:
            P = P.between(0, A.rows)
    elif is_smoothed:
        P = room(A.rows, most * A.rows, len(numbers))
        native.smooth_aggregates(A, limit, aggregates, damping, most, P)
        P = resized(P, P.start[-1])
    else:
        P = _members(own, len(numbers))
    return Interpolation(P if comm.size == 1 else P.renumbered(numbers, total), count, modes, own)


def _members(aggregates: Array, columns: int) -> BlockRows:
    has_one = aggregates >= 0
    return BlockRows(np.r_[0, np.cumsum(has_one)], aggregates[has_one], np.ones(has_one.sum()), columns)


def _with_neighbours(comm: Comm, around: Halo, own: Array, count: int) -> tuple[Array, Array, int]:
    """The aggregates of this rank's nodes and the halo's, the global number of each, and the count of all."""
    first = comm.scan(count) - count
    theirs = around.fetch(np.where(own < 0, -1, own + np.int64(first))) if around else np.zeros(0, int)
    numbers, places = np.unique(theirs[theirs >= 0], return_inverse=True)
    theirs[theirs >= 0] = count + places
    return np.r_[own, theirs.astype(np.int32)], np.r_[first : first + count, numbers], comm.allreduce(count)


def _tentative(
    grid: Grid, aggregates: Array, count: int, columns: int, modes: Array
) -> tuple[BlockRows, Array]:
    """The modes, cut into aggregates and made orthonormal there; and the coarse modes that give them back."""
    nodes, height, width = grid.A.rows, grid.A.height, modes.shape[1]
    members = _members(aggregates, columns)
    Q, R = np.multiply(modes, grid.scale[: len(modes), None] > 0, order="C"), np.empty((count * width, width))
    own = adjoint(members.between(0, nodes)._replace(columns=count))
    kernels._native.factor_aggregates(own, Q, height, width, R)
    blocks = grid.around.extend(Q.reshape(nodes, height * width))[aggregates >= 0]
    return members._replace(value=blocks.ravel(), height=height, width=width), R


def _largest_eigenvalue(comm: Comm, grid: Grid) -> float:
    """Of D⁻¹A, from a few steps of Lanczos. A poor estimate costs only iterations."""
    A, around = grid.A, grid.around.widened(grid.A.height)
    scale, first = grid.scale[: around.own], comm.scan(around.own) - around.own
    v, (before, image) = uniform((first, first + around.own), TEST_LEFT) - 0.5, np.zeros((2, around.own))
    T = np.zeros((_LANCZOS_STEPS + 1,) * 2)
    v /= np.sqrt(comm.allreduce(v @ v))
    for k in range(_LANCZOS_STEPS):
        kernels._native.block_times(A, around.extend(scale * v), image)
        w = scale * image - T[k, k - 1] * before
        T[k, k] = comm.allreduce(w @ v)
        w -= T[k, k] * v
        if not 1e-8 < (norm := np.sqrt(comm.allreduce(w @ w))) < np.inf:
            break
        T[k + 1, k], before, v = norm, v, w / norm
    return max(1.0, 1.05 * float(np.linalg.eigvalsh(np.nan_to_num(T[:-1, :-1]))[-1]))
