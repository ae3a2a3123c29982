"""Some of the connected components of A's graph, on whichever ranks they lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.collective import anywhere
from .._base.runtime import MPI, Array, Comm
from .graph import of_links
from .rows import LocalRows


class Bodies(NamedTuple):
    """All ranks number first those that lie on several, and then each its own. Methods are collective.

    So a thousand small clusters add nothing to a reduction.
    """

    comm: Comm
    #: Of each of this rank's rows, or −1.
    labels: Array
    shared: int
    #: With this rank's own.
    number: int

    def _reduced(self, values: Array, op: MPI.Op) -> Array:
        if self.shared:
            self.comm.Allreduce(MPI.IN_PLACE, values[: self.shared], op)
        return values

    def sums(self, values: Array) -> Array:
        """Over each body, of a real number for each row."""
        return self._reduced(np.bincount(self.labels + 1, values, self.number + 1)[1:] * 1.0, MPI.SUM)

    def maxima(self, values: Array) -> Array:
        np.maximum.at(most := np.full(self.number + 1, -np.inf), self.labels, values)
        return self._reduced(most[:-1], MPI.MAX)

    def of_rows(self, values: Array) -> Array:
        """Not collective. Each row gets the value of its body, or 0."""
        return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[self.labels]

    def total(self, values: Array) -> Array:
        """The sum over all bodies of what each has along the first axis."""
        return self.comm.allreduce(values[self.shared if self.comm.rank else 0 :].sum(axis=0))

    def only(self, is_kept: Array) -> Bodies:
        """Not collective."""
        labels = np.r_[np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1][self.labels]
        return Bodies(self.comm, labels, int(is_kept[: self.shared].sum()), int(is_kept.sum()))


def _with_roots(*links: Array) -> Array:
    """Fewer links that join the same pieces: from each one to the least that it is joined to."""
    pieces, ends = np.unique(np.hstack(links).ravel(), return_inverse=True)
    joined = of_links(ends.reshape(2, -1), len(pieces))
    return np.array([pieces, pieces[joined.roots(np.ones(len(joined.column)))]])


def bodies_within(local: LocalRows, is_member: Array) -> Bodies | None:
    """Collective. The connected components that have no other rows, if there are any.

    Each rank joins its own rows into pieces. Only the pieces that have links to others are shared.
    """
    comm, graph = local.comm, local.graph
    if not anywhere(comm, is_member.any()):
        return None
    root, is_within = graph.roots(local.value), is_member.copy()
    is_within[root[~is_member]] = False
    if not anywhere(comm, (is_within := is_within[root]).any()):
        return None
    piece = np.where(is_within, root + np.int64(local.first), -1)  # all others count as one
    links = local.off_diagonal(local.boundary).tocoo()
    pairs = np.array([piece[local.boundary[links.row]], local.with_halo(piece)[links.col]])
    pairs = np.c_[[-1, -1], pairs[:, (links.data != 0) & (pairs[0] != pairs[1])]]
    linked, roots = comm.allreduce(_with_roots(pairs), _with_roots)
    of_linked = np.unique(roots, return_inverse=True)[1] - 1
    shared, labels = int(of_linked.max()) + 1, np.full(local.count, -1)
    is_own = (linked >= local.first) & (linked < local.first + local.count)
    is_alone = piece == np.arange(local.first, local.first + local.count)
    is_alone[linked[is_own] - local.first] = False
    labels[linked[is_own] - local.first] = of_linked[is_own]
    labels[is_alone] = shared + np.arange(alone := int(is_alone.sum()))
    return Bodies(comm, labels[root], shared, shared + alone) if anywhere(comm, shared + alone) else None
