"""The iterations of pc="amg" on this many ranks.

Usage: mpiexec -n RANKS python benchmarks/multigrid_ranks.py [PROBLEM ...]

`layers` is poisson3d with links a hundred times as strong in the direction that the ranks divide.
It only counts, so the ranks may share cores. Gives a column of a table of docs/scaling.md.
"""

from __future__ import annotations

import sys

import numpy as np

import distbcg
from distbcg._base.runtime import MPI, PETSc
from distbcg.cli.problem import load_columns
from distbcg.gallery.names import gallery_shape


def layers(nx: int, ny: int, nz: int) -> PETSc.Mat:
    A = distbcg.gallery.poisson3d(nx, ny, nz)
    start, column, value = A.getValuesCSR()
    distance = abs(column - np.arange(*A.getOwnershipRange()).repeat(np.diff(start)))
    A.setValuesCSR(start, column, value + 99 * (2 * (distance == 0) - (distance == ny * nz)))
    A.assemble()
    return A


ranks = MPI.COMM_WORLD.size
edge = round(16 * ranks ** (1 / 3))
fixed = ["poisson3d:64x64x64", "head:36", "ground:60", "elasticity3d:96x16x18", "layers:192x40x40"]
growing = [f"poisson3d:{edge}x{edge}x{edge}", f"poisson3d:{16 * ranks}x16x16"]
for word in sys.argv[1:] or [*fixed, *growing]:
    name, shape = gallery_shape(word.replace("layers", "poisson3d")) or sys.exit(
        f"{word} is not in the gallery"
    )
    A = (layers if word.startswith("layers") else getattr(distbcg.gallery, name))(*shape)
    B = load_columns("B", "electrodes:8" if len(shape) == 1 else "random:8", A, seed=0)
    # Always coupled, as columns go side by side only where a rank has many rows.
    result = distbcg.solve(A, B, pc="amg", block_size=8, stop="residual", rtol=1e-8, max_it=100)
    assert result.converged
    messages = MPI.COMM_WORLD.allreduce(result.statistics.cycle_messages, MPI.MAX)
    PETSc.Sys.Print(
        f"{word} on {ranks} ranks: {result.iterations} iterations, at most {messages} messages a cycle, "
        f"{result.statistics.pc_application}"
    )
