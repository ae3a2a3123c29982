"""Where a solve under pc="amg" spends its time, and how near an iteration is to the memory's limit.

Usage: python benchmarks/multigrid_costs.py [PROBLEM ...]

One group of columns, a kept solver, the residual stop. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import distbcg
from distbcg.gallery.names import gallery_shape

# Blocks that an iteration must fetch: product 2, residual and cycle 4, directions 3.5.
BLOCKS = 9.5
# Bytes for each entry of A: 12 in the product, and 8 in each of the cycle's two passes over it.
ENTRY_BYTES = 28


def bandwidth() -> float:
    a, b, best = np.ones(1 << 24), np.ones(1 << 24), np.inf
    with threadpool_limits(1):
        for _ in range(5):
            began = time.perf_counter()
            a.dot(b)
            best = min(best, time.perf_counter() - began)
    return 2 * a.nbytes / best


def row(word: str) -> str:
    name, shape = gallery_shape(word) or sys.exit(f"{word} is not in the gallery")
    A, m = getattr(distbcg.gallery, name)(*shape), 32 if name == "elasticity3d" else 16
    n, stamps, rounds = A.getSize()[0], [], []
    B = np.asfortranarray(np.random.default_rng(0).standard_normal((n, m)))
    with distbcg.BlockCG(
        A, pc="amg", stop="residual", monitor=lambda _: stamps.append(time.perf_counter())
    ) as solver:
        X = solver.solve(B).X
        for _ in range(5):
            stamps.clear()
            began = time.perf_counter()
            count = solver.solve(B, out=X).iterations
            whole, step = time.perf_counter() - began, np.median(np.diff(stamps))
            least = (BLOCKS * B.nbytes + ENTRY_BYTES * A.getInfo()["nz_used"]) / bandwidth()
            rounds.append([1e3 * step, 100 * least / step, whole / step - count])
    return "| {} | {:.0f} | {:.0f}% | {:.1f} |".format(word, *np.median(rounds, axis=0))


print(f"memory: {bandwidth() / 1e9:.1f} GB/s")
print(
    "| problem | ms an iteration | share of the memory's limit | start and exit, in iterations |\n"
    + "| --- " * 4
    + "|"
)
for problem in sys.argv[1:] or [
    "elasticity3d:96x16x18",
    "poisson3d:64x60x66",
    "head:56",
    "ground:60",
    "poisson2d:384x400",
]:
    print(row(problem), flush=True)
