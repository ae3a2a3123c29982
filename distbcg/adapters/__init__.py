"""The solver in the shape of SciPy's functions: arrays in, arrays out, each rank for itself."""
