"""Algebraic multigrid on whole blocks: PETSc builds the hierarchy, and we apply the V-cycle."""
