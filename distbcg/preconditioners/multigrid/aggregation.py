"""Smoothed aggregation, after Vaněk, Mandel and Brezina. Each rank aggregates its own nodes.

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
from . import singletons
from .block_rows import BlockRows, adjoint, product, resized, room

# The smoother alone deals with a row whose diagonal is so many times the rest.
_DOMINANT = 5.0
_LANCZOS_STEPS = 5


class _Smoothing(NamedTuple):
    #: A link is strong if it has this share of the strongest in its row.
    strong: float
    #: Of Jacobi's step, where the largest eigenvalue of D⁻¹A is 2.
    damping: float
    #: The share of the nodes that may stay singletons.
    most_singletons: float
    #: Those that a row of a scalar interpolation keeps.
    most_entries: int = 0


# Coarse levels have longer rows, whose largest eigenvalue is smaller.
_FINEST, _COARSE = _Smoothing(0.3, 0.8, 0.02, 4), _Smoothing(0.4, 0.95, 0.02, 6)
_SYSTEM = _Smoothing(0.1, 0.8, 0.25)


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
    #: Of each of this rank's fine nodes, or −1 for one that has none on this rank.
    aggregates: Array | None = None


def interpolation(
    comm: Comm, grid: Grid, modes: Array | None, is_finest: bool, is_smoothed: bool = True
) -> Interpolation:
    """Collective. `modes` are this rank's rows of the near null space, or None for the constant."""
    A, graph, native = grid.A, grid.A, kernels._native
    strong, damping, few, most = _SYSTEM if modes is not None else _FINEST if is_finest else _COARSE
    if modes is not None:
        A = A.emptied(long_rows(comm, A.start))  # their rows of P would be as long
        native.block_norms(A, grid.scale, norms := np.empty(len(A.column)))
        graph = BlockRows(A.start, A.column, norms, A.columns)
    native.strongest_links(graph, _DOMINANT, limit := np.empty(A.rows))
    limit *= strong
    limit[~((limit > 0) & (grid.scale[: A.rows * A.height].reshape(-1, A.height).any(axis=1)))] = np.inf
    count = native.aggregate(graph, limit, own := np.empty(A.rows, np.int32))
    if joins := singletons.find_joins(comm, graph, grid.around, limit, own, few):
        count = singletons.remove(joins, own, count)
    aggregates, numbers, total = _with_neighbours(comm, grid.around, own, count, joins)
    if modes is not None:
        remote = singletons.RemoteMembers(comm, aggregates[: A.rows], numbers, count) if joins else None
        P, modes = _tentative(grid, aggregates, count, len(numbers), modes, remote)
        # Joined nodes make narrow aggregates, whose smoothing along all links would fill the coarse matrix.
        if is_smoothed and not joins:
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
        P = _members(aggregates[: A.rows], len(numbers))
    return Interpolation(P if comm.size == 1 else P.renumbered(numbers, total), count, modes, own)


def _members(aggregates: Array, columns: int) -> BlockRows:
    has_one = aggregates >= 0
    return BlockRows(np.r_[0, np.cumsum(has_one)], aggregates[has_one], np.ones(has_one.sum()), columns)


def _with_neighbours(
    comm: Comm, around: Halo, own: Array, count: int, joins: singletons.Joins | None
) -> tuple[Array, Array, int]:
    """The aggregates of this rank's nodes and the halo's, the global number of each, and the count of all."""
    if comm.size == 1:
        return own, np.arange(count), count
    first = comm.scan(count) - count
    numbers = np.where(own < 0, -1, own + np.int64(first))
    if joins:
        singletons.follow(comm, around, joins, numbers)
    numbers = around.extend(numbers)
    aggregates = np.where(numbers < 0, -1, numbers - first).astype(np.int32)
    foreign = np.flatnonzero((numbers >= first + count) | ((numbers >= 0) & (numbers < first)))
    theirs, places = np.unique(numbers[foreign], return_inverse=True)
    aggregates[foreign] = count + places
    return aggregates, np.r_[first : first + count, theirs], comm.allreduce(count)


def _tentative(
    grid: Grid,
    aggregates: Array,
    count: int,
    columns: int,
    modes: Array,
    remote: singletons.RemoteMembers | None,
) -> tuple[BlockRows, Array]:
    """The modes, cut into aggregates and made orthonormal there; and the coarse modes that give them back."""
    nodes, height, width = grid.A.rows, grid.A.height, modes.shape[1]
    is_free = grid.scale[: len(modes), None] > 0
    Q: Array = np.multiply(modes, is_free, order="C").reshape(nodes, height * width)
    own, R = aggregates[:nodes], np.empty((count * width, width))
    if remote:
        own, Q = remote.to_owners(own, Q)
    kernels._native.factor_aggregates(adjoint(_members(own, count)), Q, height, width, R)
    blocks = grid.around.extend(remote.from_owners(Q) if remote else Q)[aggregates >= 0]
    return _members(aggregates, columns)._replace(value=blocks.ravel(), height=height, width=width), R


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
