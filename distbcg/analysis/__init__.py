"""The analysis of A: its symmetry, sign, Dirichlet rows, null space and ordering."""
