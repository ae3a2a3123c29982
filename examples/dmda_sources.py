"""Point sources in a medium with inclusions 10,000 times as conductive, through an existing KSP.

mpiexec -n 2 python examples/dmda_sources.py [-pc_type gamg] [-ksp_rtol 1e-8] [-bcg_monitor]
"""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

import distbcg  # noqa: E402

N = 48
SOURCES = [(i, j) for i in range(4, N, 12) for j in range(4, N, 12)]


def conductivity(i: int, j: int) -> float:
    return 1e4 if (i // 6) % 2 and (j // 6) % 2 else 1.0


grid = PETSc.DMDA().create([N, N], stencil_width=1)
A = grid.createMat()
(i0, i1), (j0, j1) = grid.getRanges()
B = PETSc.Mat().createDense((A.getSizes()[0], (None, len(SOURCES))))
B.setUp()
row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
for j in range(j0, j1):
    for i in range(i0, i1):
        row.index, total = (i, j), 0.0
        for neighbour in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            face = 2 / (1 / conductivity(i, j) + 1 / conductivity(*neighbour))
            total += face
            if min(neighbour) >= 0 and max(neighbour) < N:  # the potential is zero outside
                column.index = neighbour
                A.setValueStencil(row, column, -face)
        A.setValueStencil(row, row, total)
        if (i, j) in SOURCES:
            B[A.getOwnershipRange()[0] + (j - j0) * (i1 - i0) + i - i0, SOURCES.index((i, j))] = 1
A.assemble()
B.assemble()
X = B.duplicate()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.getPC().setType("jacobi")
ksp.setFromOptions()
result = distbcg.mat_solve(ksp, B, X)  # was: ksp.matSolve(B, X)

PETSc.Sys.Print(f"{result.reason} in {result.iterations} iterations")
PETSc.Sys.Print(
    f"{len(SOURCES)} sources, largest error in [{result.lower.max():.1e}, {result.upper.max():.1e}]"
)
for item in (ksp, X, B, A, grid):
    item.destroy()
