"""The command line. NumPy and PETSc are imported only once a command runs, so that help is quick."""
