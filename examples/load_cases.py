"""Load cases of a clamped beam in one Krylov space, with a bracket on each compliance.

mpiexec -n 2 python examples/load_cases.py
"""

import numpy as np
from petsc4py import PETSc

import distbcg

shape = (30, 5, 6)
K = distbcg.gallery.elasticity3d(*shape)

# This rank's rows, as grid position and direction.
x, y, z, direction = np.unravel_index(np.arange(*K.getOwnershipRange()), (*shape, 3))
tip, top = x == shape[0] - 1, z == shape[2] - 1
loads = {
    "own weight": -0.01 * (direction == 2),
    "snow": -0.05 * (top & (direction == 2)),
    "wind": 0.02 * ((y == 0) & (direction == 1)),
    "pull": 1.0 * (tip & (direction == 0)),
    "twist": 0.1 * tip * np.select([direction == 1, direction == 2], [2.5 - z, y - 2.0]),
}

result = distbcg.solve(
    K, np.column_stack(list(loads.values())), pc="jacobi", rtol=1e-6, keep_coefficients=True
)
PETSc.Sys.Print(f"{result.reason} in {result.iterations} iterations")

# The compliance fᵀK⁻¹f is twice the strain energy. Off the diagonal stands the work of one load on another.
lower, upper = result.coefficients.quadratic_form_bounds()
for j, name in enumerate(loads):
    bracket = f"[{lower[j, j].real:.12g}, {upper[j, j].real:.12g}]"
    PETSc.Sys.Print(f"{name:11} energy-norm error <= {result.upper[j]:.1e}, compliance in {bracket}")
result.X.destroy()
K.destroy()
