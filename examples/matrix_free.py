"""An operator that is never assembled: the Hessian I + L² of a smoothing problem.

mpiexec -n 2 python examples/matrix_free.py
"""

import numpy as np
from petsc4py import PETSc

import distbcg


class Smoothing:
    """`mult` is all that distbcg needs."""

    def __init__(self, L: PETSc.Mat) -> None:
        self.L, self.work = L, L.createVecLeft()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.L.mult(x, self.work)
        self.L.multAdd(self.work, x, y)


L = distbcg.gallery.poisson2d(50, 50)
context = Smoothing(L)
H = PETSc.Mat().createPython(L.getSizes(), context)
H.setUp()

noisy_images = np.random.default_rng(PETSc.COMM_WORLD.rank).standard_normal((L.getLocalSize()[0], 8))
result = distbcg.solve(H, noisy_images, mu=1.0)  # I + L² ≥ I

PETSc.Sys.Print(f"{result.reason} in {result.iterations} iterations; certified: {result.certified}")
PETSc.Sys.Print(f"largest error in [{result.lower.max():.1e}, {result.upper.max():.1e}]")
for item in (result.X, H, context.work, L):
    item.destroy()
