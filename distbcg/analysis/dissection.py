"""The size of a Cholesky factor under nested dissection, from one branch of the tree of separators.

The separators are level sets of a breadth-first search. A package's own analysis would take as long as
multigrid needs for a whole solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import MPI
from ..blocks.graph import CLOSED, OPEN
from ..blocks.rows import LocalRows
from .shape import long_rows

_LEAF = 8  # rows


class FactorSize(NamedTuple):
    entries: float
    #: Multiplications and additions.
    flops: float


def factor_size(local: LocalRows, is_solid: bool) -> FactorSize:
    """Collective."""
    comm, (size, widest) = local.comm, _of_rank(local)
    entries, flops = comm.allreduce(np.array(size))
    if comm.size > 1:  # the separators above the ranks' own, for blocks and for slabs
        grown = comm.allreduce(widest, MPI.MAX) * comm.size ** (2 / 3 if is_solid else 1 / 2)
        top = max(grown, comm.allreduce(local.halo.foreign_rows, MPI.MAX) / 2)
        entries, flops = entries + 2 * top**2, flops + 3 * top**3
    n = float(comm.allreduce(local.count))
    return FactorSize(*comm.bcast((min(entries, n**2 / 2), min(flops, n**3 / 3))))


def _of_rank(local: LocalRows) -> tuple[FactorSize, float]:
    """With the first separator's rows."""
    graph, level = local.graph, np.full(local.count, OPEN, np.int32)
    level[long := long_rows(local.comm, local.start)] = CLOSED
    if not len(rows := np.flatnonzero(level == OPEN)):
        return FactorSize(0, 0), 0
    roots = graph.roots(np.ones(len(local.column)))[rows]
    part = graph.search(rows[(roots == np.bincount(roots).argmax()).argmax()], level)
    entries = flops = widest = 0.0
    border, rest = float(len(long)), float(np.count_nonzero(np.diff(local.start) > 1))
    while len(part):
        level[part] = OPEN
        part = graph.search(part[-1], level)
        widths = np.bincount(level[part])
        middle = int(np.cumsum(widths).searchsorted(len(part) / 2))
        is_leaf = len(part) <= _LEAF or len(widths) < 3
        # A search from a corner has fronts wider than the best cut, which is near their mean.
        cut = (
            len(part)
            if is_leaf
            else min(widths[middle], 1.3 * len(part) / len(widths) + widths[middle] ** 2 / len(part))
        )
        copies, widest = rest / len(part), max(widest, cut)
        entries += copies * cut * (cut / 2 + border)
        flops += copies * cut * (cut**2 / 3 + cut * border + border**2)
        border, rest = border / 2 + cut, rest - copies * cut
        part = part[: 0 if is_leaf else widths[:middle].sum() + widths[middle] // 2]
    return FactorSize(entries, flops), widest
