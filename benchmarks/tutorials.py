"""PETSc's own tutorials, unmodified, under distbcg and under KSPCG with tuned BoomerAMG or GAMG.

Usage: python benchmarks/tutorials.py [NAME ...] [--ranks 2] [--rounds 3] [--sources /path/to/petsc/src]

It takes the CPU time of the whole job, at a residual of 1e-8. The aid is the best of those listed.
Prints a table of docs/sequences.md.
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import petsc4py

from distbcg.embedding import plugin
from distbcg.preconditioners.multigrid.petsc_hierarchy import BOOMERAMG
from distbcg.studies.contenders import ONE_SWEEP

HERE = Path(__file__).resolve().parent
COMMON = "-ksp_rtol 1e-8 -ksp_norm_type unpreconditioned -ksp_error_if_not_converged"
GAMG = "-ksp_type cg -pc_type gamg -pc_gamg_esteig_ksp_type cg -mat_no_inode"


class Tutorial(NamedTuple):
    source: str
    size: str
    #: BoomerAMG's aggressive levels; None where only GAMG can serve.
    aggressive: int | None
    aids: tuple[str, ...] = ()


LAGGED = "-snes_lag_preconditioner -2 -snes_lag_preconditioner_persists"
TUTORIALS = {
    "ksp/ex45": Tutorial("ksp/ksp/tutorials/ex45.c", "-da_grid_x 91 -da_grid_y 91 -da_grid_z 92", 2),
    "ksp/ex34": Tutorial("ksp/ksp/tutorials/ex34.c", "-da_grid_x 86 -da_grid_y 86 -da_grid_z 87", 2),
    "ksp/ex54": Tutorial("ksp/ksp/tutorials/ex54.c", "-ne 799", 0),
    "ksp/ex56": Tutorial(
        "ksp/ksp/tutorials/ex56.c",
        "-ne 31 -two_solves -use_mat_nearnullspace",
        None,
        ("-pc_gamg_reuse_interpolation true", "-ksp_reuse_preconditioner"),
    ),
    "snes/ex14": Tutorial("snes/tutorials/ex14.c", "-da_grid_x 77 -da_grid_y 77 -da_grid_z 77", 2, (LAGGED,)),
    "ts/ex13": Tutorial(
        "ts/tutorials/ex13.c", "-da_grid_x 385 -da_grid_y 385 -ts_max_steps 20", 0, (LAGGED,)
    ),
}

parser = argparse.ArgumentParser()
parser.add_argument("names", nargs="*", default=list(TUTORIALS))
parser.add_argument("--ranks", type=int, default=1)
parser.add_argument("--rounds", type=int, default=3)
version = ".".join(petsc4py.__version__.split(".")[:2])
parser.add_argument("--sources", type=Path, default=f"/usr/share/petsc/{version}/share/petsc/examples/src")
args = parser.parse_args()


def seconds(program: Path, words: str) -> float:
    """Infinite if it fails."""
    launcher = [HERE.parent / "scripts/mpiexec", "-n", str(args.ranks)] * (args.ranks > 1)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        ["env", "OPENBLAS_NUM_THREADS=1", *launcher, program, *f"{COMMON} {words}".split()],
        cwd=program.parent,
        capture_output=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.inf if done.returncode else sum(after[:2]) - sum(before[:2])


def boomeramg(aggressive: int) -> str:
    options = BOOMERAMG | ONE_SWEEP | {"agg_nl": str(aggressive)}
    return "-ksp_type cg -pc_type hypre " + " ".join(
        f"-pc_hypre_boomeramg_{k} {v}" for k, v in options.items()
    )


petsc, ours = plugin.find_petsc(), f"-dll_append {plugin.library(True)} -ksp_type distbcg -pc_type distbcg"
print("| | distbcg, s | Python's start | KSPCG | speed-up | without the start | with an aid | speed-up |")
for name in args.names:
    source, size, aggressive, aids = TUTORIALS[name]
    with tempfile.TemporaryDirectory() as folder:
        program, linked = (
            Path(folder, "program"),
            [petsc.library, f"-Wl,-rpath,{petsc.library.parent}", "-lm"],
        )
        subprocess.run(
            ["mpicc", "-O2", args.sources / source, "-o", program, *petsc.includes, *linked], check=True
        )
        rivals = [GAMG, *map(boomeramg, {aggressive, min(aggressive, 1)} if aggressive is not None else ())]
        rival = min(rivals, key=lambda words: seconds(program, f"{size} {words}"))
        # The start is what the plug-in adds to the program at its default size, which is tiny.
        runs = [f"{size} {ours}", f"{size} {rival}", ours, rival, *(f"{size} {rival} {aid}" for aid in aids)]
        times = np.array([[seconds(program, words) for words in runs] for _ in range(args.rounds)]).T
    start, aided = np.median(times[2] - times[3]), times[4:].min(axis=0, initial=np.inf)
    cells = [
        times[0],
        start,
        times[1],
        times[1] / times[0],
        times[1] / (times[0] - start),
        aided,
        aided / times[0],
    ]
    figures = [f"{np.median(cell):.2f}".replace("inf", "") for cell in cells]
    print(f"| {name}, {'GAMG' if rival == GAMG else 'BoomerAMG'} | {' | '.join(figures)} |", flush=True)
