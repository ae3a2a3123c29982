"""PETSc and MPI, imported at first use: importing either one initialises it, and that is the host's call."""

from __future__ import annotations

import importlib
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
# petsc4py ships stubs only in newer releases, so these names document rather than check.
Mat: TypeAlias = Any
Vec: TypeAlias = Any
PC: TypeAlias = Any
Comm: TypeAlias = Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


PETSc: Any = _Deferred("petsc4py.PETSc")
MPI: Any = _Deferred("mpi4py.MPI")


def is_complex_build() -> bool:
    return np.issubdtype(PETSc.ScalarType, np.complexfloating)


def mpi_comm(comm: Comm | None) -> Comm:
    """The mpi4py communicator for a PETSc one, an mpi4py one, or None (PETSc's world)."""
    if comm is None:
        comm = PETSc.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py or PETSc communicator, not {type(comm).__name__}")
    return comm
