"""A small level goes to fewer ranks, whose messages would otherwise cost more than its arithmetic.

Ranks with adjacent rows merge, so that no row changes its number.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from ..._base.collective import of_all_ranks
from ..._base.runtime import Array, Comm

T = TypeVar("T")

#: On each rank. A cycle over so many takes about as long as a level's exchanges with a few neighbours.
LEAST_ENTRIES = 50_000


class Agglomeration:
    """Methods are collective."""

    def __init__(self, comm: Comm, rows: int, entries: int, most_ranks: int | None = None) -> None:
        """For a level with so many rows, and about so many entries, on this rank."""
        counts, sizes = of_all_ranks(comm, rows, entries).T
        self._comm, self._target = comm, np.arange(comm.size)
        count = most_ranks or max(1, sizes.sum() // LEAST_ENTRIES)
        # Unless the ranks at least halve, some would get twice the share of others.
        if count == 1 or 2 * count <= np.count_nonzero(counts):
            middles = np.cumsum(sizes) - sizes / 2
            group = np.minimum(middles * count // max(1, sizes.sum()), count - 1)
            self._target = group.searchsorted(group)
        #: The ranks' first rows afterwards, with the total last.
        self.ranges: Array = np.r_[0, np.cumsum(np.bincount(self._target, counts, comm.size))].astype(
            np.int64
        )

    def gathered(self, part: T) -> list[T]:
        """What the ranks that merge into this one have for their rows, in order."""
        comm = self._comm
        if (self._target == np.arange(comm.size)).all():
            return [part]
        group = comm.Split(self._target[comm.rank], comm.rank)
        parts = group.gather(part) or []
        group.Free()
        return parts
