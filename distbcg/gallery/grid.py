"""Matrices that couple the nodes of a box grid to their neighbours."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable

import numpy as np

from .._base.collective import together
from .._base.runtime import Array, Comm, Mat, PETSc, mpi_comm

_NODES_AT_ONCE = 4096


class Grid:
    """This rank's nodes. The first coordinate varies slowest, so ranks get slabs across it."""

    def __init__(self, shape: tuple[int, ...], unknowns: int, comm: Comm | None) -> None:
        for extent in shape:
            if isinstance(extent, bool) or not isinstance(extent, numbers.Integral):
                raise TypeError(f"grid sizes must be integers, not {extent!r}")
            if extent < 1:
                raise ValueError(f"grid sizes must be at least 1, not {extent}")
        self.shape, self.unknowns, self.comm = tuple(map(int, shape)), unknowns, mpi_comm(comm)
        self.total = math.prod(self.shape)
        share, extra = divmod(self.total, self.comm.size)
        first = self.comm.rank * share + min(self.comm.rank, extra)
        self.nodes = range(first, first + share + (self.comm.rank < extra))
        self._require_indexable(self.total * unknowns)

    def _require_indexable(self, count: int) -> None:
        if count > np.iinfo(PETSc.IntType).max:
            size = "x".join(map(str, self.shape))
            raise ValueError(
                f"a {size} grid is too large for this PETSc's indices: use a 64-bit build or more ranks"
            )

    def coordinates(self, nodes: range) -> Array:
        return np.stack(np.unravel_index(np.arange(nodes.start, nodes.stop), self.shape), axis=1)

    def assemble(self, offsets: Array, couplings: Callable[[Array], Array]) -> Mat:
        """`couplings` maps coordinates to values by node, unknown, offset and unknown. Offsets rise."""
        size = self.unknowns
        per_node = size * size * len(offsets)
        self._require_indexable(-(-self.total // self.comm.size) * per_node)
        with together(self.comm):
            lengths = np.zeros(len(self.nodes) * size + 1, PETSc.IntType)
            columns = np.empty(len(self.nodes) * per_node, PETSc.IntType)
            values = np.empty(len(columns), PETSc.ScalarType)
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        filled = 0
        for done in range(0, len(self.nodes), _NODES_AT_ONCE):
            here = self.coordinates(self.nodes[done : done + _NODES_AT_ONCE])
            there = here[:, None] + offsets
            inside = np.asarray(((there >= 0) & (there < self.shape)).all(axis=2))
            shape = (len(here), size, len(offsets), size)
            kept = np.broadcast_to(inside[:, None, :, None], shape)
            index = (there @ strides)[:, None, :, None] * size + np.arange(size)
            span = slice(filled, filled + np.count_nonzero(kept))
            columns[span] = np.broadcast_to(index, shape)[kept]
            values[span] = np.broadcast_to(couplings(here), shape)[kept]
            lengths[1 + done * size :][: len(here) * size] = np.repeat(inside.sum(axis=1) * size, size)
            filled = span.stop
        sizes = ((len(self.nodes) * size, self.total * size),) * 2
        csr = np.cumsum(lengths, dtype=PETSc.IntType), columns[:filled], values[:filled]
        A = PETSc.Mat().createAIJ(sizes, bsize=size, csr=csr, comm=self.comm)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return A
