"""Implicit Euler for an ensemble of heat equations. One solver serves all steps, also when A changes.

mpiexec -n 2 python examples/time_stepping.py
"""

import numpy as np
from petsc4py import PETSc

import distbcg

N, MEMBERS, STEP = 40, 6, 4.0
A = distbcg.gallery.poisson2d(N, N)
A.scale(STEP)
A.shift(1)  # I + Δt L

# Member k starts as an eigenmode, whose decay is known.
i, j = np.unravel_index(np.arange(*A.getOwnershipRange()), (N, N))
waves = np.pi * np.arange(1, MEMBERS + 1) / (N + 1)
start = np.sin(waves * (i[:, None] + 1)) * np.sin(waves * (j[:, None] + 1))
rates, decay = 4 - 4 * np.cos(waves), np.ones(MEMBERS)

U, following, step = start.astype(PETSc.ScalarType), np.empty(start.shape, PETSc.ScalarType), STEP
# The eigenvalues of I + Δt L exceed 1, so μ is known and the bounds are guarantees.
with distbcg.BlockCG(A, mu=1.0, rtol=1e-9) as solver:
    for number in range(1, 11):
        if number == 6:  # double the step; the solver notices the new values
            A.scale(2)
            A.shift(-1)
            step *= 2
        result = solver.solve(U, x0=U, out=following)
        result.X.destroy()
        U, following, decay = following, U, decay / (1 + step * rates)
        PETSc.Sys.Print(f"step {number:2}: {result.reason} in {result.iterations} iterations")

deviation = PETSc.COMM_WORLD.tompi4py().allreduce(np.abs(U - start * decay).max(initial=0), max)
PETSc.Sys.Print(f"deviation from the exact decay: {deviation:.1e}")
A.destroy()
