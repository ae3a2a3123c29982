"""Both forms of DR-BCG and KSPCG on two ranks, beside what the model predicts for their network.

Usage: scripts/slow-network DELAY -n 2 python benchmarks/slow_network.py [--rounds N]

The model gets the measured latency and bandwidth, and the time that a rank needs alone for as many rows,
with two reductions. It sees no time of a solve on two ranks. Each time is the least of all rounds.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

import distbcg
from distbcg._base.runtime import MPI, Mat, PETSc
from distbcg.studies import network
from distbcg.studies.model import Model

NX, NY = 70, 70  # of each rank
ITERATIONS = 20, 80  # the difference leaves out the start and the check at exit

Solve = Callable[[int], tuple[int, int]]  # from iterations, to the count and the bytes of the reductions


def block_cg(A: Mat, m: int, reductions: int) -> Solve:
    B = np.random.default_rng(A.getComm().rank).standard_normal((m, NX * NY)).T
    options = {"pc": "jacobi", "stop": "residual", "block_size": m, "reductions": reductions}
    solvers = {count: distbcg.BlockCG(A, rtol=1e-14, max_it=count, **options) for count in ITERATIONS}

    def solve(count: int) -> tuple[int, int]:
        result = solvers[count].solve(B)
        assert result.iterations == count
        return result.statistics.reduction_count, result.statistics.reduction_bytes

    return solve


def kspcg(A: Mat) -> Solve:
    """With the natural norm it needs two reductions, and with any other three."""
    ksp, (x, b) = PETSc.KSP().create(A.getComm()), A.createVecs()
    b.setRandom()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    def solve(count: int) -> tuple[int, int]:
        ksp.setTolerances(rtol=0, max_it=count)
        ksp.solve(b, x)
        assert ksp.getIterationNumber() == count
        return 2 * count, 16 * count

    return solve


def an_iteration(solve: Solve, rounds: int) -> np.ndarray:
    """Its seconds, reductions and their bytes."""

    def run(count: int) -> tuple[float, ...]:
        MPI.COMM_WORLD.Barrier()
        began = perf_counter()
        reductions = solve(count)
        return MPI.COMM_WORLD.allreduce(perf_counter() - began, MPI.MAX), *reductions

    short, long = np.min([[run(count) for count in ITERATIONS] for _ in range(rounds)], axis=0)
    return (long - short) / (ITERATIONS[1] - ITERATIONS[0])


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=5)
    time = partial(an_iteration, rounds=parser.parse_args().rounds)
    if MPI.COMM_WORLD.size != 2:
        parser.error("it needs 2 ranks")
    alone, A = distbcg.gallery.poisson2d(NX, NY, MPI.COMM_SELF), distbcg.gallery.poisson2d(2 * NX, NY)
    wire = network.measure()
    PETSc.Sys.Print(f"{wire['latency_seconds'] * 1e6:.0f} µs, {wire['bytes_per_second'] / 1e6:.0f} MB/s")

    def model_of(solve: Solve, m: int) -> Model:
        seconds, reductions, size = time(solve)
        return Model(0, seconds, reductions, size, halo_bytes=2 * NY * 8 * m, **wire)

    def compare(name: str, solve: Solve, model: Model) -> None:
        (seconds, reductions, _), predicted = time(solve), model.seconds(2 * NX * NY, 2)
        times = f"{seconds * 1e3:.2f} ms an iteration, the model {predicted * 1e3:.2f}"
        PETSc.Sys.Print(f"{name}: {times}; {reductions:.2f} reductions")

    compare("KSPCG, 1 column", kspcg(A), model_of(kspcg(alone), 1))
    for m in 1, 16:
        model = model_of(block_cg(alone, m, 2), m)
        base = {"one_reduction": False, "block_size": m, "columns": m}
        for count in 2, 1:
            compare(f"m = {m}, reductions={count}", block_cg(A, m, count), model.in_form(count == 1, base))


if __name__ == "__main__":
    main()
