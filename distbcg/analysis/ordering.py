"""Orders of a matrix's graph in which neighbours stand close together."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from ..blocks.halo import Csr
from .shape import LONG


def node_graph(start: Array, column: Array, size: int) -> Csr:
    """The graph of the nodes, each of which has `size` rows."""
    n = len(start) - 1
    graph = Csr((np.ones(len(column), bool), column // size, start), shape=(n, n // size))
    return graph[::size] if size > 1 else graph


def band_order(graph: Csr) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and rarely needed

    lengths = np.diff(graph.indptr)
    # A hub would make all nodes neighbours, and SciPy sorts a node's neighbours in quadratic time.
    if (is_hub := lengths > LONG * graph.nnz / max(len(lengths), 1)).any():
        stays = ~(is_hub.repeat(lengths) | is_hub[graph.indices])
        start = np.r_[0, np.cumsum(stays)][graph.indptr]
        graph = Csr((graph.data[stays], graph.indices[stays], start), shape=graph.shape)
    return reverse_cuthill_mckee(graph, symmetric_mode=True) if graph.shape[0] else np.zeros(0, int)


def bisected(graph: Csr, edges: Array) -> Array:
    """An order that keeps the nodes between two edges together: cut the band across, and each half again."""
    order, middle = band_order(graph), len(edges) // 2
    for part in edges[: middle + 1] - edges[0], edges[middle:] - edges[0]:
        if len(part) > 2:
            nodes = order[part[0] : part[-1]]
            nodes[:] = nodes[bisected(graph[nodes][:, nodes], part)]
    return order
