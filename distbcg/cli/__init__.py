"""The command line. Modules import NumPy and PETSc only when a command runs, so that help is quick."""
