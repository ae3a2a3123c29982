"""PETSc's partitioner beside distbcg's bisection, on meshes in a random order.

Usage: mpiexec -n RANKS python benchmarks/partitions.py

The seconds are valid only with a core for each rank. Prints lines of a table of docs/preconditioners.md.
"""

from __future__ import annotations

import time

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import distbcg
from distbcg._base.runtime import MPI, PETSc
from distbcg.analysis import partition
from distbcg.studies.machine import is_oversubscribed

WORLD = MPI.COMM_WORLD


def delaunay(nodes: int, dim: int) -> PETSc.Mat:
    shares = None
    if WORLD.rank == 0:
        cells = Delaunay(np.random.default_rng(0).random((nodes, dim))).simplices
        ends = cells.repeat(dim + 1, axis=1).ravel(), np.tile(cells, dim + 1).ravel()
        links = sp.csr_matrix((np.ones(len(ends[0])), ends)).sign()
        A = sp.csr_matrix(sp.diags(links @ np.ones(nodes) + 1e-3) - links)
        shares = [A[rows] for rows in np.array_split(np.arange(nodes), WORLD.size)]
    mine = WORLD.scatter(shares).sorted_indices()
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    return PETSc.Mat().createAIJ((mine.shape,) * 2, csr=csr)


def seconds_to_partition(A: PETSc.Mat, package: str | None) -> float:
    WORLD.barrier()
    began = time.perf_counter()
    partition.by_package(A, 1, package) if package else partition.by_bisection(A, 1)
    return WORLD.allreduce(time.perf_counter() - began, MPI.MAX)


PETSc.Sys.Print("| matrix | ranks | partitioner | seconds | set-up and solve | halo, kB | iterations |")
problems = {
    "head:44": distbcg.gallery.head(44),
    "triangles": delaunay(100_000, 2),
    "tetrahedra": delaunay(60_000, 3),
}
for name, A in problems.items():
    B = np.random.default_rng(WORLD.rank).random((A.getLocalSize()[0], 8))
    for package in (None, *partition.packages()[:1]):
        partition.RANKS_FOR_A_PACKAGE = 2 if package else WORLD.size + 1
        result = distbcg.solve(A, B, pc="amg", block_size=8, stop="residual")
        assert result.converged and result.statistics.numbering == "partitioned"
        halo = WORLD.allreduce(result.statistics.halo_bytes / (result.iterations + 1), MPI.MAX)
        is_timed = not is_oversubscribed()
        times = (
            [f"{seconds_to_partition(A, package):.2f}", f"{result.statistics.seconds:.2f}"]
            if is_timed
            else ["", ""]
        )
        cells = name, WORLD.size, package or "bisection", *times, f"{halo / 1000:.0f}", result.iterations
        PETSc.Sys.Print(f"| {' | '.join(map(str, cells))} |")
