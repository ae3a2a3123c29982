"""The messages that a cycle of pc="amg" sends, level by level.

Usage: mpiexec -n RANKS python benchmarks/cycle_messages.py [PROBLEM]

It only counts, so the ranks may share cores. Prints a table of docs/preconditioners.md.
"""

from __future__ import annotations

import sys

import numpy as np

import distbcg
from distbcg._base.runtime import MPI, PETSc
from distbcg.analysis.analyze import Scope, analyze
from distbcg.analysis.pmat import definite_rows
from distbcg.blocks.profile import Profile
from distbcg.gallery.names import gallery_shape
from distbcg.preconditioners.multigrid.block_rows import in_blocks, scalar_rows
from distbcg.preconditioners.multigrid.coarsening import Coarsening
from distbcg.preconditioners.multigrid.levels import build_hierarchy

word = sys.argv[1] if sys.argv[1:] else "head:56"
name, shape = gallery_shape(word) or sys.exit(f"{word} is not in the gallery")
analysis = analyze(getattr(distbcg.gallery, name)(*shape), Scope(), Profile())
A = analysis.matrix.A
rows = scalar_rows(definite_rows(analysis.matrix, analysis.projector), A.getSize()[1])
coarsening = Coarsening(analysis, rows, "sa", most_levels=100, prefix="amg_")
ranges = np.asarray(A.getOwnershipRanges()) // coarsening.block_size
hierarchy = build_hierarchy(MPI.COMM_WORLD, in_blocks(rows, coarsening.block_size), ranges, coarsening.next)
sent = np.array(MPI.COMM_WORLD.allgather([level.messages for level in hierarchy.levels]))
PETSc.Sys.Print("| rows | ranks that send | most messages of a rank | mean |\n" + "| --- " * 4 + "|")
for (size, *_), counts in [*zip(hierarchy.sizes, sent.T, strict=False), (["all"], sent.sum(axis=1))]:
    PETSc.Sys.Print(f"| {size} | {np.count_nonzero(counts)} | {counts.max()} | {counts.mean():.1f} |")
