"""PETSc and MPI, imported at first use: importing either one initialises it, and that is the host's call."""

from __future__ import annotations

import ctypes
import importlib
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
# petsc4py ships stubs only in newer releases, so these names document rather than check.
Mat: TypeAlias = Any
Vec: TypeAlias = Any
PC: TypeAlias = Any
Comm: TypeAlias = Any


class InstallationError(ImportError):
    """A library cannot be loaded. The message is one line, with the fix."""


@contextmanager
def explaining_imports() -> Iterator[None]:
    """For a block that loads petsc4py or mpi4py."""
    try:
        yield
    except (ImportError, ValueError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name in ("petsc4py", "mpi4py"):
            raise InstallationError(
                f"{sys.executable} has no {error.name}: load your site's module, or make the environment "
                "with python3 -m venv --system-site-packages to use the system's"
            ) from None
        if not re.search(r"numpy\.\w+ size changed|numpy\._?core\.\w+ failed to import", str(error)):
            raise
        pin = "numpy>=2" if np.__version__.startswith("1.") else "numpy<2"
        # SciPy is named so that pip finds one that goes with that NumPy.
        raise InstallationError(
            f"petsc4py was built for another NumPy than this {np.__version__}; "
            f'run: {shlex.quote(sys.executable)} -m pip install "{pin}" scipy'
        ) from None


def load(module: str) -> Any:
    """Import petsc4py.PETSc or mpi4py.MPI. Where that starts them, the host has not asked for either."""
    with explaining_imports():
        if module in sys.modules:
            return importlib.import_module(module)
        with _keeping_signal_handlers():
            # PETSc would allow MPI calls from one thread only. Ours may come from any, one at a time.
            settings = importlib.import_module("mpi4py").rc
            if "petsc4py.PETSc" not in sys.modules and "mpi4py.MPI" not in sys.modules:
                settings.thread_level = vars(settings).get("thread_level", "serialized")
                importlib.import_module("mpi4py.MPI")
            return importlib.import_module(module)


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """PETSc's would abort the program at a closed pipe, or at the hang-up that nohup has it ignore."""
    sigaction, room = ctypes.CDLL(None).sigaction, 512  # for any system's struct
    before = {number: ctypes.create_string_buffer(room) for number in range(1, 32)}
    before = {number: action for number, action in before.items() if sigaction(number, None, action) == 0}
    try:
        yield
    finally:
        for number, action in before.items():
            sigaction(number, action, None)


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        setattr(self, name, value := getattr(load(self._module), name))
        return value


PETSc: Any = _Deferred("petsc4py.PETSc")
MPI: Any = _Deferred("mpi4py.MPI")


@cache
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
