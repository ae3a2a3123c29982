"""Error bounds from the m×m coefficients of a method. No MPI and no PETSc."""
