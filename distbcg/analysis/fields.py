"""Finding the components of a vector field, such as the displacements, in a bare matrix.

A annihilates each one's constant in most rows. That decides among a few guesses at how the rows are numbered.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.random import TEST_LEFT, uniform
from .._base.runtime import MPI, Array
from ..blocks.rows import LocalRows

# The unknowns of a node, in a solid and in a plane. A coarser split of the same field might pass too.
_COUNTS = (3, 2)
_SAMPLE, _MOST = 300, 0.5
# A row is balanced if its links to each other component cancel to this share, and are this share of all.
_CANCELLED, _COUPLED = 0.02, 0.05


def find_fields(local: LocalRows, users: Array) -> Array | None:
    """Collective. The component of each row, given the user's numbers of the rows. None for a scalar."""
    if _balanced_share(local, None) <= _MOST:
        return None
    rated = ((_balanced_share(local, field), field) for field in _guesses(local, users))
    share, field = max(rated, key=lambda pair: pair[0])
    return field if share > _MOST else None


def _guesses(local: LocalRows, users: Array) -> Iterator[Array]:
    size = local.comm.allreduce(local.count)
    for count in _COUNTS:
        if size % count == 0:
            yield (users % count).astype(np.int8)
            yield (users // (size // count)).astype(np.int8)
    yield _by_nodes(local, users)


def _by_nodes(local: LocalRows, users: Array) -> Array:
    """For a numbering without a stride, as when a support has removed some of a node's unknowns.

    The rows of a node share a pattern, and stand in the order of the components. A row of a smaller node
    belongs to the component whose links add up to most against its diagonal.
    """
    marks = np.floor(2.0**32 * local.with_halo(uniform(users, TEST_LEFT)))
    patterns = local.matrix(np.ones(len(local.value))) @ marks
    order = np.lexsort((users, patterns))
    _, first, sizes = np.unique(patterns[order], return_index=True, return_counts=True)
    count = int(local.comm.allreduce(np.bincount(np.minimum(sizes, 7), minlength=8)).argmax())
    field = np.empty(local.count, np.int8)
    field[order] = np.where(sizes.repeat(sizes) == count, np.arange(local.count) - first.repeat(sizes), -1)
    links = local.off_diagonal(rest := np.flatnonzero(field < 0))
    field[rest] = (links @ (local.with_halo(field)[:, None] == np.arange(max(count, 1)))).real.argmin(axis=1)
    return field


def _balanced_share(local: LocalRows, field: Array | None) -> float:
    """Of the rows, under this guess. Without one: of those that have the positive links for any."""
    rows = local.sample(_SAMPLE)
    links = local.off_diagonal(rows).tocoo()
    values, sizes = links.data.real, np.bincount(links.row, np.abs(links.data), len(rows))
    if field is None:
        is_balanced = np.bincount(links.row, np.maximum(values, 0), len(rows)) > _COUPLED / 2 * sizes
    else:
        theirs = local.with_halo(field)[links.col]
        values = np.where(theirs == field[rows][links.row], 0, values)
        sums = np.bincount(8 * links.row + theirs, values, 8 * len(rows)).reshape(-1, 8)
        each = np.bincount(8 * links.row + theirs, np.abs(values), 8 * len(rows)).reshape(-1, 8)
        across, others = each.sum(axis=1), local.comm.allreduce(int(field.max(initial=0)), MPI.MAX)
        is_balanced = (np.abs(sums).sum(axis=1) <= _CANCELLED * across) & (across > _COUPLED * sizes)
        is_balanced &= np.count_nonzero(each, axis=1) == others
    counts = local.comm.allreduce(np.array([is_balanced.sum(), np.count_nonzero(sizes)]), MPI.SUM)
    return float(counts[0] / max(counts[1], 1))
