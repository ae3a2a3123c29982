"""The messages that a cycle of pc="amg" sends, level by level.

Usage: mpiexec -n RANKS python benchmarks/cycle_messages.py [PROBLEM]

It only counts, so the ranks may share cores. Prints a table of docs/preconditioners.md.
"""

from __future__ import annotations

import sys

import numpy as np

import distbcg
from distbcg._base.runtime import MPI, PETSc
from distbcg.analysis.reordering import Reordering
from distbcg.gallery.names import gallery_shape
from distbcg.preconditioners.multigrid.levels import build_hierarchy

word = sys.argv[1] if sys.argv[1:] else "head:56"
name, shape = gallery_shape(word) or sys.exit(f"{word} is not in the gallery")
reordering = Reordering(getattr(distbcg.gallery, name)(*shape), True, True)
hierarchy = build_hierarchy(reordering.A, "amg_")
sent = np.array(MPI.COMM_WORLD.allgather([level.messages for level in hierarchy.levels]))
PETSc.Sys.Print("| rows | ranks that send | most messages of a rank | mean |\n" + "| --- " * 4 + "|")
for (rows, *_), counts in [*zip(hierarchy.sizes, sent.T, strict=False), (["all"], sent.sum(axis=1))]:
    PETSc.Sys.Print(f"| {rows} | {np.count_nonzero(counts)} | {counts.max()} | {counts.mean():.1f} |")
