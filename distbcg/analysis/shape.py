"""Whether A's graph is that of a mesh. On others, such as a network with hubs, coarse matrices fill in."""

from __future__ import annotations

import numpy as np

from .._base.collective import anywhere, everywhere
from .._base.runtime import Array, Comm
from ..blocks.graph import CLOSED, OPEN
from ..blocks.rows import LocalRows

# A row is long at so many times the mean. A mesh may have a few, for a lumped node or a constraint.
LONG, _FEW = 20, 64
# Neighbourhoods grow with this power of their radius at most. In three dimensions it is about 3.
_DIMENSION = 4.0
_NEIGHBOURHOOD, _RADIUS = 4000, 8


def long_rows(comm: Comm, start: Array) -> Array:
    """Collective. This rank's."""
    entries, rows = comm.allreduce(np.array([start[-1], len(start) - 1]))
    return np.flatnonzero(np.diff(start) > LONG * entries / max(rows, 1))


def is_mesh(local: LocalRows) -> bool:
    """Collective. Judged around a few rows, without the long ones."""
    comm, long = local.comm, long_rows(local.comm, local.start)
    if comm.allreduce(len(long)) > _FEW:
        return False
    if anywhere(comm, local.halo.foreign_rows > local.count / 2):
        return _dimension(_balls_across_ranks(local, long)) <= _DIMENSION
    seeds = np.setdiff1d(local.sample(4)[1:], long)
    dimensions = [_dimension(_balls(local, seed, long)) for seed in seeds]
    return everywhere(comm, not dimensions or np.median(dimensions) <= _DIMENSION)


def _balls(local: LocalRows, seed: int, long: Array) -> Array:
    """This rank's rows within each distance of the seed. The search may end within the last."""
    level, most = np.full(local.count, OPEN, np.int32), _NEIGHBOURHOOD + 100 * len(local.value) // local.count
    level[long] = CLOSED
    return np.cumsum(np.bincount(level[local.graph.search(seed, level, most)]))[:-1]


def _balls_across_ranks(local: LocalRows, long: Array) -> Array:
    """Collective. The same around three rows at once, where a rank's own links say too little."""
    size, links = local.comm.allreduce(local.count), local.matrix(np.abs(local.value))
    is_in = np.isin(local.first + np.arange(local.count), size * np.arange(1, 4) // 4)
    balls: list[int] = []
    while len(balls) <= _RADIUS:
        is_in[long] = False
        if (count := local.comm.allreduce(int(is_in.sum()))) > min(size / 2, 3 * _NEIGHBOURHOOD) or not count:
            break
        balls.append(count)
        is_in |= links @ local.with_halo(1.0 * is_in) > 0
    return np.array(balls)


def _dimension(balls: Array) -> float:
    if (outer := len(balls) - 1) < 2:
        return 0.0
    return float(np.log(balls[outer] / balls[outer // 2]) / np.log((outer + 0.5) / (outer // 2 + 0.5)))
