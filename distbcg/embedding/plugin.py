"""Building the shared library that gives PETSc the types "distbcg", and finding it again. Starts no MPI."""

from __future__ import annotations

import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .libraries import Petsc, built, find_petsc

SOURCES = Path(__file__).resolve().parent / "c"
_NAME = "libdistbcg.so"  # PETSc derives the name of the function that it calls from this
_WITHOUT = "Without the plug-in, use -python -ksp_type python -ksp_python_type distbcg.KSP"
# mpi4py would replace the error handlers of the host's communicators.
_START = """
import signal, sys
sys.path[:] = dict.fromkeys({folders!a} + sys.path)
import mpi4py
mpi4py.rc.errors = "default"
import petsc4py.PETSc, distbcg.ksp
"""


@contextmanager
def explaining_failure() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot build the plug-in for PETSc: {error}. {_WITHOUT}") from None


def python_library() -> Path | None:
    """The interpreter as a shared library. It may exist even where the program is linked statically."""
    variable, version = sysconfig.get_config_var, sysconfig.get_config_var("LDVERSION")
    names = [
        variable("INSTSONAME"),
        *(f"libpython{version}.{suffix}" for suffix in ("so.1.0", "so", "dylib")),
    ]
    folders = [variable("LIBDIR"), f"{variable('LIBDIR')}/{variable('MULTIARCH')}", f"{sys.base_prefix}/lib"]
    paths = (Path(folder, name) for folder in folders for name in names if folder and name)
    return next((path for path in paths if path.suffix != ".a" and path.is_file()), None)


def library(for_programs: bool) -> Path:
    """It is built unless the cache has it. One `for_programs` has to start Python itself."""
    with explaining_failure():
        petsc, python = find_petsc(), python_library()
        if for_programs and python is None:
            raise ValueError(f"{sys.executable} has no shared libpython (on Debian, install python3-dev)")
        return built(petsc, SOURCES / "plugin.c", _NAME, _paths_header(petsc, python))


def _paths_header(petsc: Petsc, python: Path | None) -> str:
    """The embedded interpreter is to find the packages that this one finds."""
    started_from = {"", os.getcwd(), os.path.dirname(os.path.abspath((sys.argv or [""])[0]))}
    folders = [os.path.abspath(path) for path in sys.path if path not in started_from]
    folders = list(dict.fromkeys([*folders, str(SOURCES.parents[2])]))
    start = _START.format(folders=folders)
    values = {"PYTHON_PROGRAM": sys.executable, "PYTHON_LIBRARY": python or "", "PYTHON_START": start}
    values["PETSC_LIBRARY"] = petsc.library
    escaped = {
        name: "".join(f"\\{byte:03o}" for byte in os.fsencode(value)) for name, value in values.items()
    }
    return "".join(f'#define {name} "{text}"\n' for name, text in escaped.items())
