"""KSPMatSolve in a C program, beside solve(pc="amg") in Python and KSPCG with tuned BoomerAMG.

Usage: python benchmarks/mat_solve_from_c.py [--ranks 2] [--rounds 5]

Each run is a job of its own, which solves three times from nothing. The first solve includes the imports, and
in C the start of Python. All stop at a residual of 1e-8. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import distbcg
from distbcg._base.dense import create_dense, local_rows
from distbcg.embedding import plugin
from distbcg.studies.contenders import tuned_boomeramg

ENVIRONMENT = dict(os.environ)  # before MPI starts, or a job would take itself for a part of this one
HERE = Path(__file__).resolve().parent
SHAPE, COLUMNS = (62, 60, 62), 32
IN_PYTHON = """
import sys, time
from petsc4py import PETSc
A, B = (PETSc.Mat().create() for _ in "AB")
for M, kind, path in zip((A, B), ("aij", "dense"), sys.argv[1:]):
    M.setType(kind)
    M.load(PETSc.Viewer().createBinary(path))
X = B.copy()
for _ in range(int(sys.argv[3])):
    A.comm.barrier()
    began = time.perf_counter()
    import distbcg
    assert distbcg.solve(A, B, out=X, pc="amg", stop="residual").converged
    A.comm.barrier()
    PETSc.Sys.Print(time.perf_counter() - began)
"""

parser = argparse.ArgumentParser()
parser.add_argument("--ranks", type=int, default=1)
parser.add_argument("--rounds", type=int, default=5)
args = parser.parse_args()


def seconds(*words: object) -> tuple[float, float]:
    """Of the first solve, and the mean of the later ones."""
    command = [HERE.parent / "scripts/mpiexec", "-n", args.ranks, *words]
    times = np.array(subprocess.check_output(list(map(str, command)), env=ENVIRONMENT).split(), float)
    return times[0], times[1:].mean()


with tempfile.TemporaryDirectory() as folder:
    from petsc4py import PETSc

    A, files = distbcg.gallery.poisson3d(*SHAPE), [f"{folder}/A.petsc", f"{folder}/B.petsc"]
    A.view(viewer := PETSc.Viewer().createBinary(files[0], "w"))
    viewer.destroy()
    np.random.default_rng(0).random(out=local_rows(B := create_dense(A, COLUMNS)).T)
    distbcg.save_block(files[1], B)
    petsc, program = plugin.find_petsc(), f"{folder}/program"
    linked = [str(petsc.library), f"-Wl,-rpath,{petsc.library.parent}"]
    subprocess.run(
        ["mpicc", HERE / "mat_solve_from_c.c", "-o", program, *petsc.includes, *linked], check=True
    )
    stop = ["-ksp_rtol", 1e-8, "-ksp_norm_type", "unpreconditioned"]
    ours = ["-dll_append", plugin.library(for_programs=True), "-ksp_type", "distbcg", "-pc_type", "distbcg"]
    theirs = [word for name, value in tuned_boomeramg(A).items() for word in (f"-{name}", value)]
    runs = {
        '`solve(pc="amg")` in Python': (sys.executable, "-c", IN_PYTHON, *files, 3),
        "`KSPMatSolve` in C, distbcg": (program, *files, 3, *stop, *ours),
        "`KSPMatSolve` in C, KSPCG with BoomerAMG": (program, *files, 2, *stop, "-ksp_type", "cg", *theirs),
    }
    rounds = np.array([[seconds(*words) for words in runs.values()] for _ in range(args.rounds)])

print("| | first solve, s | over Python's | later solves, s | over Python's |\n" + "| --- " * 5 + "|")
times, ratios = np.median(rounds, axis=0), np.median(rounds / rounds[:, :1], axis=0)
for name, time, ratio in zip(runs, times, ratios, strict=True):
    print(f"| {name} | {time[0]:.2f} | {ratio[0]:.2f} | {time[1]:.2f} | {ratio[1]:.2f} |")
