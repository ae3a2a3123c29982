"""Smoothed aggregation beside BoomerAMG's and GAMG's hierarchies: set-up, refresh, and kept solves.

Usage: mpiexec -n 1 python benchmarks/hierarchies.py [PROBLEM ...] [--rounds 3]

The rival is KSPCG with tuned BoomerAMG, or with GAMG on elasticity. All stop at a residual of 1e-8, and take
turns in each round. Prints a table of docs/sequences.md.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

import distbcg
from distbcg._base.database import temporary_options
from distbcg.gallery.names import gallery_shape
from distbcg.preconditioners.by_name import configured_pc
from distbcg.studies.contenders import tuned_boomeramg

PROBLEMS = [
    "poisson3d:64x60x66",
    "poisson3d:36x36x36",
    "poisson2d:384x400",
    "head:56",
    "ground:60",
    "elasticity3d:96x16x18",
]
WORLD = PETSc.COMM_WORLD.tompi4py()


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    WORLD.barrier()
    began = time.perf_counter()
    value = call(*arguments, **options)
    return 1e3 * WORLD.allreduce(time.perf_counter() - began, max), value


def ours(A: PETSc.Mat, B: np.ndarray, maker: str) -> list[float]:
    with (
        temporary_options("bcg_amg_", {"pc_type": maker}),
        distbcg.BlockCG(A, pc="amg", stop="residual") as solver,
    ):
        set_up, _ = timed(solver.setup)
        solver.solve(B[:, 0])
        one, result = min((timed(solver.solve, B[:, 0]) for _ in range(3)), key=lambda run: run[0])
        many, _ = timed(solver.solve, B)
        for factor in (1.01, 1 / 1.01):  # the first refresh also finds the patterns
            A.setDiagonal(factor * A.getDiagonal())
            refresh, _ = timed(solver.update, reuse="interpolation")
    return [set_up, refresh, one, result.iterations, many]


def theirs(A: PETSc.Mat, B: np.ndarray) -> list[float]:
    options = (
        {"pc_type": "gamg", "pc_gamg_esteig_ksp_type": "cg"} if A.getBlockSize() > 1 else tuned_boomeramg(A)
    )
    set_up, pc = timed(configured_pc, A, "the rival", "rival_", options)
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    ksp.setPC(pc)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(1e-8)
    b.setArray(B[:, 0])
    one, iterations = min(timed(ksp.solve, b, x)[0] for _ in range(3)), ksp.getIterationNumber()
    ksp.destroy()
    pc.destroy()
    return [set_up, np.nan, one, iterations, one * B.shape[1]]


parser = argparse.ArgumentParser()
parser.add_argument("problems", nargs="*", default=PROBLEMS)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()
PETSc.Options()["mat_no_inode"] = None  # PETSc's default product is slower on elasticity
PETSc.Sys.Print(
    "| ms | hierarchy | set-up | refresh | one column | iterations | 32 columns |\n" + "| --- " * 7 + "|"
)
for word in args.problems:
    name, shape = gallery_shape(word) or parser.error(f"{word} is no gallery problem")
    A = getattr(distbcg.gallery, name)(*shape)
    B = np.random.default_rng(WORLD.rank).random((32, A.getLocalSize()[0])).T
    makers = ["sa", "gamg" if A.getBlockSize() > 1 else "hmg"]
    rounds = [[*(ours(A, B, maker) for maker in makers), theirs(A, B)] for _ in range(args.rounds)]
    for label, figures in zip([*makers, "KSPCG"], np.median(rounds, axis=0), strict=True):
        PETSc.Sys.Print(
            f"| {word} | {label} | " + " | ".join(f"{x:.0f}".replace("nan", "") for x in figures) + " |"
        )
    A.destroy()
