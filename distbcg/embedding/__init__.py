"""Living inside a PETSc program: what its KSP asks for, and what it expects back."""
