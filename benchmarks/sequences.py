"""Whole sequences of systems: a kept distbcg solver beside KSPCG, without and with PETSc's aids.

Usage: mpiexec -n 2 python benchmarks/sequences.py [NAME ...] [--steps N] [--cells 53]

At each step the solvers take turns, each with its own Mat and its own last solution as the guess. All stop
on the residual, and assembly is not timed. Prints a table of docs/sequences.md.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import sequence_problems

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))
from petsc4py import PETSc
from topology_optimisation import Cantilever, distributed, own_rows

import distbcg
from distbcg._base.blas import single_threaded_blas
from distbcg._base.database import temporary_options
from distbcg.preconditioners.by_name import direct_solver
from distbcg.studies.contenders import tuned_boomeramg

WORLD = PETSc.COMM_WORLD.tompi4py()
#: Takes B, X and the number of the step, and gives the iterations, or NaN if it fails.
Solver = Callable[[np.ndarray, np.ndarray, int], float]
# GAMG's default bounds for Chebyshev make it indefinite where the design has voids.
GAMG = {"pc_type": "gamg", "pc_gamg_esteig_ksp_type": "cg", "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3"}
STEPS = {"heat": 100, "pressure": 100, "bubble": 16, "drift": 16, "topology": 20}


def ours(A: PETSc.Mat, rtol: float, is_new_each_step: bool = False, **options: object) -> Solver:
    options |= {"pc": "amg", "rtol": rtol, "stop": "residual"}
    kept = distbcg.BlockCG(A, **options)

    def solve(B: np.ndarray, X: np.ndarray, step: int) -> float:
        result = distbcg.solve(A, B, X, X, **options) if is_new_each_step else kept.solve(B, X, X)
        assert result.converged, result.reason
        return result.iterations

    return solve


def petscs(A: PETSc.Mat, rtol: float, lag: int = 1, **aids: str) -> Solver:
    """With `lag`, the preconditioner is built only at every so many steps."""
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": str(rtol)}
    options |= (GAMG if A.getBlockSize() > 1 else tuned_boomeramg(A)) | aids
    ksp.setOperators(A)
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(max_it=300)

    def solve(B: np.ndarray, X: np.ndarray, step: int) -> float:
        with temporary_options("", options):
            if step == 0:
                ksp.setFromOptions()
            ksp.getPC().setReusePreconditioner(step % lag > 0)
            for rhs, solution in zip(B.T, X.T, strict=True):
                b.setArray(rhs)
                x.setArray(solution)
                ksp.solve(b, x)
                solution[:] = x.array_r
                if ksp.getConvergedReason() < 0:
                    return np.nan
        return float(ksp.getIterationNumber())

    return solve


def contenders(name: str) -> dict[str, Callable[..., Solver]]:
    if name in ("heat", "pressure"):
        pod = partial(petscs, ksp_guess_type="pod", ksp_guess_pod_size="16")
        return {
            "distbcg": partial(ours, keep_solutions=16),
            "nothing kept": ours,
            "KSPCG": petscs,
            "aided": pod,
        }
    all_three = {"distbcg": ours, "nothing kept": partial(ours, is_new_each_step=True), "KSPCG": petscs}
    if name != "topology":
        return all_three | {"aided": partial(petscs, lag=3)}
    package = {
        "pc_factor_mat_solver_type": direct_solver(WORLD.size),
        "pc_factor_mat_ordering_type": "external",
    }
    direct = partial(petscs, pc_type="cholesky", **package)
    return all_three | {"aided": partial(petscs, pc_gamg_reuse_interpolation="true"), "direct": direct}


class Race:
    """A `solve` for one sequence."""

    def __init__(
        self, makers: dict[str, Callable[..., Solver]], rtol: float, points: np.ndarray | None
    ) -> None:
        self._makers, self._rtol, self._points = makers, rtol, points
        self._running: dict[str, tuple[PETSc.Mat, Solver, np.ndarray]] = {}
        self._last: sp.csr_matrix | None = None
        self.log: dict[str, list[tuple[float, float]]] = {name: [] for name in makers}

    def __call__(self, K: sp.csr_matrix, B: np.ndarray) -> np.ndarray:
        for name, make in self._makers.items():
            if name not in self._running:
                A = distributed(K, self._points)
                self._running[name] = A, make(A, self._rtol), np.zeros((B.shape[1], A.getLocalSize()[0])).T
            elif np.isnan(self.log[name][-1][1]):
                continue
            A, solve, X = self._running[name]
            first, stop = A.getOwnershipRange()
            if K is not self._last:
                A.setValuesCSR(*own_rows(K, first, stop))
                A.assemble()
            WORLD.barrier()
            began = time.perf_counter()
            iterations = solve(B[first:stop], X, len(self.log[name]))
            self.log[name].append((WORLD.allreduce(time.perf_counter() - began, max), iterations))
        self._last, self.shape = K, B.shape
        return np.concatenate(WORLD.allgather(self._running["distbcg"][2]))

    def row(self, name: str) -> str:
        means = [np.mean(log, axis=0) for log in self.log.values()]
        cells = [
            f"{1e3 * t:.0f} ({its:.1f}), {t / means[0][0]:.2f}" if its >= 0 else "fails" for t, its in means
        ]
        return f"| {name} | {self.shape[0]:,} × {self.shape[1]} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(STEPS))
    parser.add_argument("--steps", type=int, help="instead of each sequence's own number")
    parser.add_argument("--cells", type=int, default=53)
    parser.add_argument("--only", nargs="+", help="the contenders beside distbcg")
    args = parser.parse_args()
    PETSc.Options()["mat_no_inode"] = None  # PETSc's default product is slower on elasticity
    PETSc.Sys.Print("ms a step (iterations), and its ratio to distbcg's")
    for name in args.names:
        makers = {k: v for k, v in contenders(name).items() if k in ("distbcg", *(args.only or [k]))}
        beam = Cantilever((36, 14, 14), loads=6) if name == "topology" else None
        race = Race(makers, 1e-8 if name in ("heat", "pressure") else 1e-6, beam and beam.points)
        steps = args.steps or STEPS[name]
        with single_threaded_blas():
            if beam:
                beam.optimise(race, steps)
            else:
                getattr(sequence_problems, name)(race, args.cells, steps)
        PETSc.Sys.Print(f"| | rows × columns | {' | '.join(makers)} |\n{race.row(name)}")


if __name__ == "__main__":
    main()
