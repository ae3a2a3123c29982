"""How much of a solve under one of PETSc's preconditioners is that preconditioner's own time.

Usage: python benchmarks/petsc_pc_costs.py [PC ...]

Four columns of poisson3d:64x60x66 to a residual of 1e-8, set-up included. The limit is the speed-up over
KSPCG if all else that distbcg does were free. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np

import distbcg
from distbcg._base.runtime import PETSc
from distbcg.preconditioners.by_name import create_pc
from distbcg.studies.machine import warm_memory

A = distbcg.gallery.poisson3d(64, 60, 66)
B = np.asfortranarray(np.random.default_rng(0).random((A.getLocalSize()[0], 4)))


class Counted:
    def __init__(self, inner: Any) -> None:
        self.inner, self.count, self.seconds = inner, 0, 0.0

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        began = time.perf_counter()
        self.inner.apply(x, y)
        self.count, self.seconds = self.count + 1, self.seconds + time.perf_counter() - began


def by_kspcg(pc: Any) -> None:
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    ksp.setPC(pc)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    for column in B.T:
        b.setArray(column)
        ksp.solve(b, x)


def by_distbcg(pc: Any) -> None:
    distbcg.solve(A, B, pc=pc, stop="residual", rtol=1e-8)


def one_round(name: str) -> list[float]:
    began = time.perf_counter()
    inner = create_pc(A, name, "")
    setup, runs = time.perf_counter() - began, []
    for solve in (by_kspcg, by_distbcg):
        pc = PETSc.PC().createPython(counted := Counted(inner))
        pc.setOperators(A)
        warm_memory(1 << 28)
        began = time.perf_counter()
        solve(pc)
        runs.append((counted.count, counted.seconds, time.perf_counter() - began - counted.seconds))
    inner.destroy()
    counts, applying, rest = np.transpose(runs)
    # One price for an application, so that the machine's drift favours neither.
    fixed = setup + counts * applying.sum() / counts.sum()
    theirs, ours = fixed + rest
    return [*counts, 100 * fixed[1] / ours, theirs / ours, theirs / fixed[1]]


print(
    "| PC | applications: KSPCG, distbcg | its share of distbcg's time | speed-up | limit |\n"
    + "| --- " * 5
    + "|"
)
for kind in sys.argv[1:] or ["gamg", "hypre"]:
    medians = np.median([one_round(kind) for _ in range(5)], axis=0)
    print("| {} | {:.0f}, {:.0f} | {:.0f}% | {:.2f} | {:.2f} |".format(kind, *medians), flush=True)
