"""pc="auto" on bare matrices from several fields, beside its three choices, CHOLMOD and KSPCG.

Usage: python benchmarks/families.py [NAME ...] [--scales 1 3] [--rounds 3] [--no-rivals]

Times include the set-up. A choice that takes far longer than "auto" is cut off. KSPCG has the best of five
preconditioners, is timed on one column and scaled, and stops at a residual of 1e-8.
Prints a table of docs/preconditioners.md.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent))
from family_problems import FAMILIES, Csr

import distbcg
from distbcg._base.runtime import PETSc
from distbcg.analysis.dissection import factor_size
from distbcg.blocks.rows import LocalRows
from distbcg.preconditioners.by_name import configured_pc, fastest_cholesky
from distbcg.studies.contenders import tuned_boomeramg
from distbcg.studies.machine import warm_memory

_HOPELESS = 2.5
# A factor of more flops than this would take minutes.
_MOST_FLOPS = 2e12
_WARM_BYTES = 3000  # for each row
WIDTHS = (1, 16)


def ours(A: PETSc.Mat, B: np.ndarray, pc: str, limit: float | None) -> tuple[float, str]:
    warm_memory(_WARM_BYTES * len(B))
    began = time.perf_counter()
    result = distbcg.solve(A, B, pc=pc, time_limit=limit)
    seconds = time.perf_counter() - began
    result.X.destroy()
    return seconds if result.converged else np.inf, result.statistics.pc_type


def cholmod(A: PETSc.Mat, B: np.ndarray) -> list[float]:
    warm_memory(_WARM_BYTES * len(B))
    began = time.perf_counter()
    pc, times = fastest_cholesky(A, "direct_"), []
    factored = time.perf_counter() - began
    for m in WIDTHS:
        rhs, X = (PETSc.Mat().createDense((len(B), m), array=B[:, :m].copy("F")) for _ in range(2))
        began = time.perf_counter()
        pc.matApply(rhs, X)
        times.append(factored + time.perf_counter() - began)
    pc.destroy()
    return times


def kspcg(A: PETSc.Mat, b: np.ndarray, options: dict[str, str], limit: float) -> list[float]:
    began = time.perf_counter()
    pc, ksp = configured_pc(A, "the rival", "rival_", options), PETSc.KSP().create()
    ready, (x, rhs), goal = time.perf_counter(), A.createVecs(), 1e-8 * np.linalg.norm(b)
    rhs.setArray(b)
    ksp.setPC(pc)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(max_it=100_000)
    ksp.setConvergenceTest(
        lambda _, k, norm: 2 if norm < goal else -3 * (time.perf_counter() > ready + limit)
    )
    ksp.solve(rhs, x)
    seconds = time.perf_counter() - ready if ksp.getConvergedReason() > 0 else np.inf
    ksp.destroy()
    pc.destroy()
    return [ready - began + m * seconds for m in WIDTHS]


def best_kspcg(A: PETSc.Mat, matrix: Csr, b: np.ndarray, limit: float) -> np.ndarray:
    rivals = [{"pc_type": "jacobi"}, {"pc_type": "icc", "pc_factor_shift_type": "positive_definite"}]
    if np.diff(matrix.indptr).max() < 1000:  # or their set-up takes minutes
        tuned = tuned_boomeramg(A)
        careful = tuned | {"pc_hypre_boomeramg_agg_nl": "0", "pc_hypre_boomeramg_strong_threshold": "0.5"}
        rivals = [tuned, careful, {"pc_type": "gamg", "pc_gamg_esteig_ksp_type": "cg"}, *rivals]
    best = np.full(len(WIDTHS), np.inf)
    for options in rivals:
        best = np.minimum(best, kspcg(A, b, options, min(limit, best[0])))
    return best


def median_times(
    runs: dict[str, Callable[[float | None], tuple[float, str]]],
) -> tuple[dict[str, float], str]:
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(args.rounds):
        seconds, choice = runs["auto"](None)
        times["auto"].append(seconds)
        for name in list(runs)[1:]:
            if min(times[name], default=0) < _HOPELESS * seconds:
                times[name].append(runs[name](_HOPELESS * seconds)[0])
    return {name: float(np.median(each)) for name, each in times.items()}, choice


parser = argparse.ArgumentParser()
parser.add_argument("names", nargs="*")
parser.add_argument("--scales", type=float, nargs="+", default=[1, 3])
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--no-rivals", action="store_true")
args = parser.parse_args()
PETSc.Options()["mat_no_inode"] = None  # PETSc's default product is slower on elasticity
print("| matrix | rows | columns | auto | its choice | amg | jacobi | cholesky | ratio | CHOLMOD | KSPCG |")
ratios = []
for scale in args.scales:
    for make, rows in FAMILIES.items():
        if args.names and make.__name__ not in args.names:
            continue
        matrix = make(round(scale * rows))
        indices = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType)
        A = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data))
        B = np.random.default_rng(0).standard_normal((matrix.shape[0], max(WIDTHS)))
        can_factor = factor_size(LocalRows(A), True).flops < _MOST_FLOPS
        direct = cholmod(A, B) if can_factor else [np.inf] * len(WIDTHS)
        first, _ = ours(A, B[:, :1], "auto", None)
        theirs = [np.nan] * len(WIDTHS) if args.no_rivals else best_kspcg(A, matrix, B[:, 0], 5 * first)
        for m, alone, rival in zip(WIDTHS, direct, theirs, strict=True):
            names = ["auto", "amg", "jacobi", *["cholesky"] * bool(alone < _HOPELESS * first * m**0.4)]
            times, choice = median_times({name: partial(ours, A, B[:, :m], name) for name in names})
            fixed = [times.get(name, np.inf) for name in ("amg", "jacobi", "cholesky")]
            ratios.append(times["auto"] / min(fixed))
            cells = [
                f"{x:.2f}" if np.isfinite(x) else ""
                for x in (times["auto"], *fixed, ratios[-1], alone, rival)
            ]
            words = [make.__name__.replace("_", " "), f"{len(B):,}", str(m), cells[0], choice, *cells[1:]]
            print(f"| {' | '.join(words)} |", flush=True)
        A.destroy()
print(f"over the best: at most {max(ratios):.2f}; {np.exp(np.log(ratios).mean()):.2f} geometric mean")
