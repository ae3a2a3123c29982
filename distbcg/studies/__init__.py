"""Benchmarks and scaling studies: the contenders, the runs and the model. Nothing here prints."""
