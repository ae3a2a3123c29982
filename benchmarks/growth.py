"""How time and memory grow with ten times the rows, and with ten times the columns, under pc="auto".

Usage: python benchmarks/growth.py

Takes 4 GiB. Time is also given without the system's share, which on a virtual machine can be mostly the
first touch of pages. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import os

import numpy as np

import distbcg
from distbcg._base.dense import create_dense, local_rows
from distbcg.studies import contenders

CASES = [((64, 60, 66), 32), ((138, 129, 142), 32), ((64, 60, 66), 320)]
RULES = contenders.Rules("auto", 1e-8, 1000, "auto", None)


def figures(shape: tuple[int, int, int], m: int) -> list[float]:
    A = distbcg.gallery.poisson3d(*shape)
    B, X = create_dense(A, m), create_dense(A, m)
    np.random.default_rng(0).random(out=local_rows(B).T)
    local_rows(X)[...] = 0
    began = os.times()
    result = distbcg.solve(A, B, out=X, pc="auto", stop="residual")
    user = os.times().user - began.user
    peak = contenders.measure("distbcg", A, B, RULES)["peak_memory_bytes"]
    for matrix in A, B, X:
        matrix.destroy()
    return [result.iterations, result.statistics.seconds, user, peak / 2**20]


rounds = np.median([[figures(*case) for case in CASES] for _ in range(3)], axis=0)
print("| rows | columns | iterations | seconds | without the system's | MiB |\n" + "| --- " * 6 + "|")
for (shape, m), row in zip(CASES, rounds, strict=True):
    print("| {:,} | {} | {:.0f} | {:.2f} | {:.2f} | {:.0f} |".format(np.prod(shape), m, *row))
