"""New owners for the nodes of A, so that few links join two ranks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from .._base import capi
from .._base.collective import together
from .._base.runtime import MPI, Array, Comm, Mat, PETSc, mpi_comm
from ..blocks import entries
from ..blocks.halo import Csr
from ..blocks.redistribution import inverse
from .ordering import bisected, node_graph

_PACKAGES = ("ptscotch", "parmetis")
# Rank 0 holds the pattern while it bisects, at about 20 bytes an entry.
_MOST_ENTRIES = 2e8
# A package works ten times as long as the bisection, but all ranks share that.
RANKS_FOR_A_PACKAGE = 8

#: Where each of this rank's nodes goes, and each rank's first node with the total last.
Partition = tuple[Array, Array]


def packages() -> list[str]:
    """Those that work, the preferred one first."""
    found = filter(PETSc.Sys.hasExternalPackage, _PACKAGES)
    return [name for name in found if name != "ptscotch" or _scotch_has_petscs_integers()]


def _scotch_has_petscs_integers() -> bool:
    """Debian links its PETSc with 64-bit indices to a Scotch with 32-bit ones, which misreads the graph."""
    size_of = capi.function("SCOTCH_numSizeof")
    return bool((size_of() if size_of else 4) == np.dtype(PETSc.IntType).itemsize)


def takes_package(A: Mat, must_repeat: bool) -> bool:
    """Collective. A package's answer may depend on the order in which its messages arrive."""
    is_better = A.getComm().size >= RANKS_FOR_A_PACKAGE and not must_repeat
    return bool(packages()) and (is_better or not _fits_a_rank(A))


def _fits_a_rank(A: Mat) -> bool:
    return (entries.nonzeros(A) or 0) <= _MOST_ENTRIES


def best(A: Mat, size: int, must_repeat: bool) -> Partition | None:
    """Collective. For nodes of so many rows. None if A is too large for rank 0, and there is no package."""
    if takes_package(A, must_repeat):
        return by_package(A, size, packages()[0])
    return by_bisection(A, size) if _fits_a_rank(A) else None


def by_package(A: Mat, size: int, name: str) -> Partition:
    """Collective. By `MatPartitioning`."""
    comm = mpi_comm(A.getComm())
    with ExitStack() as stack:
        stack.callback((graph := _symmetric_graph(A, size)).destroy)
        stack.callback((partitioner := PETSc.MatPartitioning().create(A.getComm())).destroy)
        partitioner.setAdjacency(graph)
        partitioner.setType(name)
        stack.callback((owners := PETSc.IS()).destroy)
        with _repeatable_scotch():
            partitioner.apply(owners)
        return _numbered(comm, owners.getIndices().astype(np.int64))


def _symmetric_graph(A: Mat, size: int) -> Mat:
    """The packages crash on a link that only one of its ends has, as after `MatZeroRows`."""
    start, column, _ = entries.stored_csr(A)
    count, total = A.getLocalSize()[0] // size, A.getSize()[0] // size
    links = Csr((np.ones(len(column), bool), column // size, start), shape=(count * size, total))[::size]
    links.sum_duplicates()
    csr = links.indptr.astype(PETSc.IntType), links.indices.astype(PETSc.IntType)
    graph = PETSc.Mat().createAIJ(
        ((count, total),) * 2, csr=(*csr, np.ones(links.nnz, PETSc.ScalarType)), comm=A.getComm()
    )
    mirrored = graph.transpose(PETSc.Mat())
    graph.axpy(1, mirrored, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    mirrored.destroy()
    return graph


@contextmanager
def _repeatable_scotch() -> Iterator[None]:
    """Its threads would also need MPI_THREAD_MULTIPLE, and cores that other ranks have."""
    name = "SCOTCH_PTHREAD_NUMBER"
    before, os.environ[name] = os.environ.get(name), "1"
    if reset := capi.function("SCOTCH_randomReset"):
        reset()
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})


def _numbered(comm: Comm, owners: Array) -> Partition:
    """Each new owner gets its nodes in their present order."""
    mine = np.bincount(owners, minlength=comm.size)
    so_far, counts = np.empty_like(mine), np.empty_like(mine)
    comm.Scan(mine, so_far, MPI.SUM)
    comm.Allreduce(mine, counts, MPI.SUM)
    edges = np.r_[0, np.cumsum(counts)]
    return inverse(np.argsort(owners, kind="stable")) + (edges[:-1] + so_far - np.cumsum(mine))[owners], edges


def by_bisection(A: Mat, size: int) -> Partition:
    """Collective. On rank 0."""
    comm, (start, column, _) = mpi_comm(A.getComm()), entries.stored_csr(A)
    edges = np.arange(comm.size + 1) * (A.getSize()[0] // size) // comm.size
    parts, shares = comm.gather((np.diff(start), column)), None
    with together(comm):
        if comm.rank == 0:
            lengths, column = map(np.concatenate, zip(*parts, strict=True))
            order = bisected(node_graph(np.r_[0, np.cumsum(lengths)], column, size), edges)
            shares = np.split(inverse(order), np.asarray(A.getOwnershipRanges()[1:-1]) // size)
    return comm.scatter(shares), edges
