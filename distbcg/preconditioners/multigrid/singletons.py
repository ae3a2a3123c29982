"""A node whose strong links all lead to other ranks joins an aggregate there.

Left alone, such nodes stall the coarsening: in a thin slab, or where a strong direction crosses the ranks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.collective import first_rows
from ..._base.random import TEST_LEFT, uniform
from ..._base.runtime import Array, Comm
from ...blocks.halo import Halo
from .block_rows import BlockRows


class Joins(NamedTuple):
    nodes: Array
    #: For each, the row of the halo whose aggregate it takes.
    neighbours: Array


def find_joins(
    comm: Comm, graph: BlockRows, around: Halo, limit: Array, aggregates: Array, few: float
) -> Joins | None:
    """Collective. None unless over the share `few` of all nodes are singletons.

    Each joins its strong neighbour of the highest priority, if that exceeds its own. Larger aggregates come
    first, and then the ranks in a random order. So joins form short chains and no cycle, and parallel lines
    are cut alike, which keeps the coarse matrix sparse.
    """
    if comm.size == 1:
        return None
    is_placed = aggregates >= 0
    singletons = np.flatnonzero(is_placed & (np.bincount(aggregates + 1) == 1)[aggregates + 1])
    if comm.allreduce(len(singletons) - few * graph.rows) <= 0:
        return None
    priority = is_placed.astype(float)
    priority[singletons] = mine = uniform((comm.rank, comm.rank + 1), TEST_LEFT)[0]
    links = graph.take(singletons)
    nodes, theirs = singletons.repeat(np.diff(links.start)), around.extend(priority)[links.column]
    able = np.flatnonzero((links.column >= graph.rows) & (-links.value >= limit[nodes]) & (theirs > mine))
    able = able[np.lexsort((links.value[able], -theirs[able], nodes[able]))]
    nodes, best = np.unique(nodes[able], return_index=True)
    return Joins(nodes, links.column[able[best]] - graph.rows)


def remove(joins: Joins, aggregates: Array, count: int) -> int:
    """Takes the nodes out of their own aggregates, and numbers those that remain. Returns their count."""
    remains = np.ones(count, bool)
    remains[aggregates[joins.nodes]] = False
    aggregates[:] = np.r_[np.where(remains, np.cumsum(remains) - 1, -1), -1][aggregates]
    return count - len(joins.nodes)


def follow(comm: Comm, around: Halo, joins: Joins, numbers: Array) -> None:
    """Collective. Gives the nodes their neighbours' global `numbers` of aggregates, a link at a time."""
    while comm.allreduce(np.count_nonzero(numbers[joins.nodes] < 0)):
        numbers[joins.nodes] = around.fetch(numbers)[joins.neighbours]


class RemoteMembers:
    """Takes a row for each node to the rank that owns its aggregate, and back. Methods are collective."""

    def __init__(self, comm: Comm, aggregates: Array, numbers: Array, count: int) -> None:
        """The first `count` aggregates are this rank's, and the others' global `numbers` ascend."""
        nodes = np.flatnonzero(aggregates >= count)
        self._nodes = nodes[np.argsort(aggregates[nodes], kind="stable")]
        self._owners = Halo(comm, first_rows(comm, count), numbers[aggregates[self._nodes]])

    def to_owners(self, aggregates: Array, rows: Array) -> tuple[Array, Array]:
        """Both with the other ranks' members appended. The nodes that were sent have no aggregate here."""
        theirs = self._owners.sent_rows.astype(aggregates.dtype)
        received = np.empty((len(theirs), rows.shape[1]))
        self._owners.exchange(received, rows[self._nodes], back=True).run()
        aggregates = np.r_[aggregates, theirs]
        aggregates[self._nodes] = -1
        return aggregates, np.r_[rows, received]

    def from_owners(self, rows: Array) -> Array:
        own, theirs = np.split(rows, [len(rows) - len(self._owners.sent_rows)])
        self._owners.exchange(theirs, received := np.empty((len(self._nodes), rows.shape[1]))).run()
        own[self._nodes] = received
        return own
