"""Where a solve under pc="amg" spends its time, and how near an iteration is to the memory's limit.

Usage: [mpiexec -n RANKS] python benchmarks/multigrid_costs.py [PROBLEM ...]

One group of columns side by side, a kept solver, the residual stop. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import distbcg
from distbcg._base.runtime import MPI, PETSc
from distbcg.gallery.names import gallery_shape

# Blocks that an iteration only reads: AS, and half a block for M⁻¹R.
READ = 1.5
# Those that it writes: the residual, X, AS, and half a block each for S and for both sweeps.
WRITTEN = 4.5
# Bytes for each entry of A: 12 in the product, and 8 in each of the cycle's two passes over it.
ENTRY_BYTES = 28
WORLD = MPI.COMM_WORLD
STREAMS = np.ones((2, 1 << 24))


def rate(stream: Callable[[], object]) -> float:
    best = np.inf
    with threadpool_limits(1):
        for _ in range(3):
            WORLD.barrier()
            began = time.perf_counter()
            stream()
            best = min(best, WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return STREAMS.nbytes / best


def rates() -> tuple[float, float]:
    """Bytes a second that each rank can read, and update in place, while all do."""
    return rate(lambda: STREAMS[0] @ STREAMS[1]), rate(lambda: np.negative(STREAMS, out=STREAMS))


def testing(A: PETSc.Mat) -> float:
    """The seconds for the tests of A, of which a set-up consists if it builds and copies nothing."""
    result = distbcg.solve(A, np.zeros(A.getLocalSize()[0]), product="petsc")
    result.X.destroy()
    return result.statistics.setup


def row(word: str) -> str:
    name, shape = gallery_shape(word) or sys.exit(f"{word} is not in the gallery")
    A, m = getattr(distbcg.gallery, name)(*shape), 32 if name == "elasticity3d" else 16
    n, stamps, rounds = A.getLocalSize()[0], [], []
    B = np.asfortranarray(np.random.default_rng(WORLD.rank).standard_normal((n, m)))
    with distbcg.BlockCG(
        A, pc="amg", stop="residual", monitor=lambda _: stamps.append(time.perf_counter())
    ) as solver:
        X = solver.solve(B).X
        for _ in range(11):
            stamps.clear()
            began = time.perf_counter()
            count = solver.solve(B, out=X).iterations
            whole, step = time.perf_counter() - began, np.median(np.diff(stamps))
            reading, updating = rates()
            matrices = ENTRY_BYTES * A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            least = (READ * B.nbytes + matrices) / reading + WRITTEN * B.nbytes / updating
            rounds.append([1e3 * step, 100 * least / step, whole / step - count, testing(A) / step])
    return "| {} | {} | {:.0f} | {:.0f}% | {:.1f} | {:.1f} |".format(word, m, *np.median(rounds, axis=0))


PETSc.Sys.Print(
    "memory, for each rank: {:.1f} GB/s read, {:.1f} GB/s updated".format(*np.divide(rates(), 1e9))
)
PETSc.Sys.Print(
    "| problem | columns | ms an iteration | share of the memory's limit | start and exit, in iterations | "
    + "tests of A |\n"
    + "| --- " * 6
    + "|"
)
for problem in sys.argv[1:] or [
    "elasticity3d:96x16x18",
    "poisson3d:64x60x66",
    "head:56",
    "ground:60",
    "poisson2d:384x400",
]:
    PETSc.Sys.Print(row(problem))
