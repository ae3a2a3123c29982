"""Iterations with one reduction against those with two, on the public matrices of the tests.

Usage: python benchmarks/one_reduction.py
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from truth import SMALL, matrix, random_block, solve

for pc in ("jacobi", "sor", "amg", "none"):
    excess, extra = {}, []
    for name in ("poisson", *SMALL):
        for m in (1, 4, 8):
            A = matrix(name)
            one, two = (solve(A, random_block(A.shape[0], m), pc=pc, reductions=count)[0] for count in (1, 2))
            if two.converged:
                excess[f"{name}, m = {m}"] = one.iterations / two.iterations - 1 if one.converged else np.inf
                saved = two.statistics.reduction_count - one.statistics.reduction_count
                extra.append(2 - (saved + 2 * (one.iterations - two.iterations)) / one.iterations)
    worst, values = max(excess, key=excess.get), np.array(list(excess.values()))
    print(
        f"{pc}: {len(values)} solves, {np.sum(values > 0.05)} over 5% more iterations, median "
        f"{np.median(values):.0%}, at most {excess[worst]:.0%} ({worst}); "
        f"median of {np.median(extra):.2f} reductions an iteration"
    )
