"""What every rank repeats in an iteration, and what that leaves of the gain over KSPCG at 4,900 rows.

Usage: python benchmarks/fixed_cost.py [--rounds N] [--columns M ...]

The fixed cost is the time of an iteration on chains of two lengths, extrapolated to no rows. Each time is
the least of all rounds, which take turns.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import distbcg

STOPS = {"residual": {"stop": "residual"}, "default, with the probe": {}}
FEW, MANY = 5, 40  # iterations; their difference is free of a solve's start and exit


def least_seconds(jobs: list[Callable[[], Any]], rounds: int) -> np.ndarray:
    seconds = np.empty((rounds, len(jobs)))
    for row in seconds:
        for i, job in enumerate(jobs):
            job()  # fills the caches
            began = perf_counter()
            job()
            row[i] = perf_counter() - began
    return seconds.min(axis=0)


def fresh_solve(solver: distbcg.BlockCG, B: np.ndarray, X: np.ndarray, iterations: int) -> None:
    """One that ends at its limit, and so guards no μ for the next."""
    assert solver.solve(B, out=X).iterations == iterations


def fixed_cost(m: int, options: dict[str, Any], rounds: int) -> float:
    jobs, lengths = [], 96 * (m // 2 + 2) * np.array([1, 2])
    for n in lengths:
        A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")
        B = np.random.default_rng(0).standard_normal((m, n)).T
        for limit in (FEW, MANY):
            solver = distbcg.BlockCG(A, pc="jacobi", block_size=m, max_it=limit, **options)
            jobs.append(partial(fresh_solve, solver, B, np.empty_like(B), limit))
    short, long = np.diff(least_seconds(jobs, rounds).reshape(2, 2))[:, 0] / (MANY - FEW)
    return float(2 * short - long)


def against_kspcg(m: int, rounds: int) -> str:
    A = distbcg.gallery.poisson2d(70, 70)
    B = np.random.default_rng(0).standard_normal((m, A.getLocalSize()[0])).T
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, atol=0)

    def by_columns() -> None:
        for column in B.T:
            b.setArray(column)
            ksp.solve(b, x)

    with distbcg.BlockCG(A, pc="jacobi", stop="residual", rtol=1e-8) as solver:
        solve = partial(solver.solve, B, out=np.empty_like(B))
        ours, theirs = 1e3 * least_seconds([solve, by_columns], rounds)
        result = solve()
    assert result.converged and ksp.getConvergedReason() > 0
    return (
        f"{ours:.1f} ms and {result.iterations} iterations, "
        f"KSPCG {theirs:.1f} ms and {ksp.getIterationNumber()}: {theirs / ours:.2f} times its speed"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--columns", type=int, nargs="+", default=[1, 16])
    args = parser.parse_args()
    for m in args.columns:
        for name, options in STOPS.items():
            print(f"m = {m}, stop {name}: {1e6 * fixed_cost(m, options, args.rounds):.0f} µs an iteration")
        print(f"m = {m}, poisson2d:70x70: {against_kspcg(m, max(3, args.rounds // m))}")


if __name__ == "__main__":
    main()
