"""One BLAS thread per rank during a call."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    # Only loaded libraries are found, and SciPy and PETSc may each bring their own.
    importlib.import_module("scipy.linalg")
    importlib.import_module("petsc4py.PETSc")
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A thread pool in every rank would fight over the cores. A count set in the environment is kept."""
    if any(os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", "OPENBLAS", "MKL", "BLIS")):
        yield
        return
    with _blas().limit(limits=1):
        yield
