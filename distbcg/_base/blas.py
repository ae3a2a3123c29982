"""One BLAS thread per rank during a call."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .runtime import load

# Besides OMP_NUM_THREADS, which all of them read.
_VARIABLES = {"openblas": ("OPENBLAS", "GOTO"), "mkl": ("MKL",), "blis": ("BLIS",)}


@cache
def _blas() -> ThreadpoolController:
    # Only loaded libraries are found, and SciPy and PETSc may each bring their own.
    importlib.import_module("scipy.linalg")
    load("petsc4py.PETSc")
    return ThreadpoolController().select(user_api="blas")


def _is_chosen(library: Any) -> bool:
    """Whether the environment gives this library a count. It ignores the variables of the others."""
    kind = library.internal_api
    if kind == "flexiblas":
        kind = str(getattr(library, "current_backend", "")).lower().split("-")[0].split("_")[0]
    if kind == "openblas" and getattr(library, "threading_layer", None) == "openmp":
        kind = "openmp"
    values = (os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OMP", *_VARIABLES.get(kind, ())))
    return any(re.match(r"\s*0*[1-9]", value) for value in values)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A thread pool in every rank would fight over the cores. A count set in the environment is kept."""
    counts = [(library, library.get_num_threads()) for library in _blas().lib_controllers]
    counts = [(library, count) for library, count in counts if count != 1 and not _is_chosen(library)]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)


@contextmanager
def numerics() -> Iterator[None]:
    """For the solver's own work. Overflow in a failing solve is found, and reported as a reason."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield
