"""What the bounds and the probe column add to an iteration, at n = 100,000 and m = 16.

Usage: python benchmarks/bounds_cost.py
"""

from __future__ import annotations

import numpy as np

import distbcg

ROUNDS, ITERATIONS = 7, 100
VARIANTS = {
    "lower bounds only": {"mu": None},
    "both bounds, estimated mu": {"mu": "auto"},
    "the same with the probe": {"mu": "auto", "probe": True},
}

A = distbcg.gallery.poisson2d(316, 316)
B = np.random.default_rng(0).random((A.getLocalSize()[0], 16))
samples = np.zeros((ROUNDS, len(VARIANTS), 2))
for row in samples:
    for sample, options in zip(row, VARIANTS.values(), strict=True):
        result = distbcg.solve(A, B, pc="jacobi", stop="residual", max_it=ITERATIONS, **options)
        sample[:] = result.statistics.seconds - result.statistics.setup, result.statistics.bounds
        result.X.destroy()
for name, (seconds, bounds) in zip(VARIANTS, samples.transpose(1, 2, 0), strict=True):
    print(
        f"{name:26} {np.median(seconds) / ITERATIONS * 1e3:6.2f} ms an iteration, "
        f"{np.median(seconds / samples[:, 0, 0]):.3f} of the first; "
        f"bounds phase {np.median(bounds / seconds):.1%}"
    )
