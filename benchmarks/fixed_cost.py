"""What every rank repeats in an iteration, and what that leaves of the gain over KSPCG at 4,900 rows.

Usage: python benchmarks/fixed_cost.py [--rounds N] [--columns M ...]

The fixed cost is the median iteration on chains of two lengths, extrapolated to no rows. Each time is the
least of all rounds, which take turns.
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
from distbcg.intake.operands import Operands
from distbcg.iteration.driver import Driver, Hooks

STOPS = {
    "residual": {"stop": "residual"},
    "default, with the probe": {},
    "residual, one reduction": {"stop": "residual", "reductions": 1},
}
ITERATIONS = 24


def least(jobs: list[Callable[[], float]], rounds: int) -> np.ndarray:
    return np.min([[job() for job in jobs] for _ in range(rounds)], axis=0)


def seconds(job: Callable[[], Any]) -> float:
    job()  # fills the caches
    began = perf_counter()
    job()
    return perf_counter() - began


def median_iteration(driver: Driver, B: np.ndarray) -> float:
    """The solve ends at its limit, so that it guards no μ for the next one."""
    stamps: list[float] = []
    driver.hooks = Hooks(asked_to_stop=lambda: stamps.append(perf_counter()))  # asked once an iteration
    assert driver.solve(Operands(driver.A, B, None, None)).iterations == ITERATIONS
    return float(np.median(np.diff(stamps)))


def fixed_cost(m: int, options: dict[str, Any], rounds: int) -> float:
    jobs = []
    for n in 96 * (m // 3 + 1) * np.array([1, 2]):
        A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")
        driver = Driver(A, {"pc": "jacobi", "block_size": m, "max_it": ITERATIONS, **options})
        jobs.append(partial(median_iteration, driver, np.random.default_rng(0).standard_normal((m, n)).T))
    short, long = np.transpose([[job() for job in jobs] for _ in range(rounds)])
    return float(short.min() * (2 - np.median(long / short)))  # ratios within a round cancel the drift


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
        ours, theirs = 1e3 * least([partial(seconds, job) for job in (solve, by_columns)], rounds)
        result = solve()
    assert result.converged and ksp.getConvergedReason() > 0
    return (
        f"{ours:.1f} ms and {result.iterations} iterations, "
        f"KSPCG {theirs:.1f} ms and {ksp.getIterationNumber()}: {theirs / ours:.2f} times its speed"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--columns", type=int, nargs="+", default=[1, 16])
    args = parser.parse_args()
    for m in args.columns:
        for name, options in STOPS.items():
            print(f"m = {m}, stop {name}: {1e6 * fixed_cost(m, options, args.rounds):.0f} µs an iteration")
        print(f"m = {m}, poisson2d:70x70: {against_kspcg(m, max(3, args.rounds // m))}")


if __name__ == "__main__":
    main()
