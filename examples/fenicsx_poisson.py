"""A FEniCSx problem with several source terms. Needs DOLFINx (Debian: python3-dolfinx).

mpiexec -n 2 python examples/fenicsx_poisson.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import distbcg

square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
make_space = getattr(fem, "functionspace", fem.FunctionSpace)  # renamed in DOLFINx 0.7
V = make_space(square, ("Lagrange", 2))
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
grounded = [fem.dirichletbc(PETSc.ScalarType(0), edge, V)]
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)

# DOLFINx zeroes both rows and columns of the boundary, so A stays symmetric.
A = petsc.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=grounded)
A.assemble()

wave = fem.Constant(square, PETSc.ScalarType(0))
exact = ufl.sin(wave * x[0]) * ufl.sin(np.pi * x[1])
load = fem.form(ufl.inner((wave**2 + np.pi**2) * exact, v) * ufl.dx)
waves, columns = np.pi * np.arange(1, 5), []
for wave.value in waves:
    b = petsc.assemble_vector(load)
    b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, grounded)
    columns.append(b.array.copy())
    b.destroy()

# The A-norm is the energy norm, so the bounds compare directly with the discretisation error.
result = distbcg.solve(A, np.column_stack(columns), pc="amg", rtol=1e-5)
PETSc.Sys.Print(f"{result.reason} in {result.iterations} iterations")

solution = fem.Function(V)
error = fem.form(ufl.inner(ufl.grad(solution - exact), ufl.grad(solution - exact)) * ufl.dx)
for j, wave.value in enumerate(waves):
    solution.x.array[: A.getLocalSize()[0]] = result.array[:, j]
    solution.x.scatter_forward()
    total = np.sqrt(abs(square.comm.allreduce(fem.assemble_scalar(error))))
    PETSc.Sys.Print(f"source {j}: solver error <= {result.upper[j]:.1e}, total error {total:.1e}")
result.X.destroy()
A.destroy()
