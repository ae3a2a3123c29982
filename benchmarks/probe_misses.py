"""How often the probe lets a solve stop with a μ above a planted eigenvalue.

Usage: [mpiexec -n 2] python benchmarks/probe_misses.py [SEEDS]

Prints the table of docs/reliability.md. The ranks share out the seeds.
"""

from __future__ import annotations

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from planted import KINDS, plant
from support import MPI, WORLD, PETSc

CELLS = [(risk, m) for risk in (0.1, 0.01) for m in (1, 4, 16)]
count = int(sys.argv[1]) if sys.argv[1:] else 1000
seeds = range(WORLD.rank, count, WORLD.size)
PETSc.Sys.Print("| eigenvalue |", *(f"risk {risk}, m = {m} |" for risk, m in CELLS))
PETSc.Sys.Print("| --- " * (len(CELLS) + 1) + "|")
for kind in KINDS:
    misses = (plant(kind, m, MPI.COMM_SELF).miss_rate(risk, seeds) * len(seeds) for risk, m in CELLS)
    PETSc.Sys.Print(f"| {kind} |", *(f"{WORLD.allreduce(mine) / count:.3f} |" for mine in misses))
