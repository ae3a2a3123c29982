"""A small level goes to fewer ranks, whose messages would otherwise cost more than its arithmetic.

Ranks with adjacent rows merge, so that no row changes its number.
"""

from __future__ import annotations

import numpy as np

from ..._base.runtime import Array, Comm
from ...blocks.entries import Triple

#: On each rank. A cycle over so many takes about as long as a level's exchanges with a few neighbours.
LEAST_ENTRIES = 50_000


class Agglomeration:
    """Methods are collective."""

    def __init__(self, comm: Comm, start: Array, most_ranks: int | None = None) -> None:
        """For a level with these row starts on this rank."""
        rows, entries = np.transpose(comm.allgather((len(start) - 1, int(start[-1]))))
        self._comm, self._target = comm, np.arange(comm.size)
        count = most_ranks or max(1, entries.sum() // LEAST_ENTRIES)
        # Unless the ranks at least halve, some would get twice the share of others.
        if count == 1 or 2 * count <= np.count_nonzero(rows):
            middles = np.cumsum(entries) - entries / 2
            group = np.minimum(middles * count // max(1, entries.sum()), count - 1)
            self._target = group.searchsorted(group)
        #: The ranks' first rows afterwards, with the total last.
        self.ranges: Array = np.r_[0, np.cumsum(np.bincount(self._target, rows, comm.size))].astype(np.int64)

    def rows(self, csr: Triple) -> Triple:
        """Those of the level's matrix or of its interpolation, on their new ranks."""
        comm, (start, column, value) = self._comm, csr
        if (self._target == np.arange(comm.size)).all():
            return csr
        group = comm.Split(self._target[comm.rank], comm.rank)
        parts = group.gather((np.diff(start), column, value)) or [(start[:0], column[:0], value[:0])]
        group.Free()
        lengths, column, value = map(np.concatenate, zip(*parts, strict=True))
        return np.r_[0, np.cumsum(lengths)], column, value
