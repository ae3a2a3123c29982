"""Searches in the symmetric graph of a rank's rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from . import kernels
from .entries import places_of
from .halo import Csr

#: In the levels of a search: a row that it may enter, and one that it must not.
OPEN, CLOSED = -1, -2


class Graph(NamedTuple):
    start: Array
    column: Array
    #: For each column beyond the rows: the row that it stands for, or −1 for one of another rank.
    own: Array

    @property
    def rows(self) -> int:
        return len(self.start) - 1

    def _rows_of(self, columns: Array) -> Array:
        rows, is_beyond = columns.copy(), columns >= self.rows
        rows[is_beyond] = self.own[columns[is_beyond] - self.rows]
        return rows

    def roots(self, value: Array) -> Array:
        """For each row, the first one of its connected component. An entry of zero is no link."""
        if kernels.LANES:
            sizes = np.abs(value) if np.iscomplexobj(value) else value
            kernels._native.find_roots(self, sizes, roots := np.empty(self.rows, np.int32))
            return roots
        from scipy.sparse.csgraph import connected_components  # slow to import

        row, other = np.arange(self.rows).repeat(np.diff(self.start)), self._rows_of(self.column)
        is_link = (other >= 0) & (value != 0)
        links = Csr((is_link[is_link], (row[is_link], other[is_link])), shape=(self.rows,) * 2)
        labels = connected_components(links, directed=False)[1]
        return np.unique(labels, return_index=True)[1][labels]

    def search(self, seed: int, level: Array, most: int | None = None) -> Array:
        """Breadth first through the rows whose level is `OPEN`, which get their distance from the seed.

        Returns them in that order. Once it has the `most`, it may end within a level.
        """
        most = most or self.rows
        if kernels.LANES:
            order = np.empty(self.rows, np.int32)
            return order[: kernels._native.find_levels(self, seed, most, level, order)]
        fronts, count = [np.array([seed])], 0
        while len(front := fronts[-1]):
            level[front], count = len(fronts) - 1, count + len(front)
            near = self._rows_of(
                np.unique(self.column[places_of(self.start, front[: None if count < most else 0])])
            )
            fronts.append(np.unique(near[(near >= 0) & (level[near] == OPEN)]))
        return np.concatenate(fronts)


def of_links(ends: Array, count: int) -> Graph:
    """With a column of two nodes for each link."""
    links = Csr((np.ones(ends.size, bool), (ends.ravel(), ends[::-1].ravel())), shape=(count, count))
    return Graph(links.indptr.astype(np.int64), links.indices.astype(np.int32), np.zeros(0, np.int32))
