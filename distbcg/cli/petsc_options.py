"""PETSc's options on our command line."""

from __future__ import annotations

import ctypes
import re
from typing import Any

from .._base.runtime import MPI, PETSc, mpi_comm
from ..intake.database import parse

# Read by PETSc at start-up or at exit, so never "used" in between.
_GLOBAL = re.compile(r"(log|options|malloc|memory|objects|on_error|info|citations|help|version|mpidump)(_|$)")
_KSP_HABITS = {"ksp_rtol": "rtol", "ksp_atol": "atol", "ksp_max_it": "max_it"}


def ksp_habits() -> dict[str, Any]:
    """Options of `solve` given under their KSP names."""
    database = PETSc.Options()
    for shown_anyway in ("ksp_view", "ksp_converged_reason"):
        database.hasName(shown_anyway)
    found = {
        ours: database.getString(theirs) for theirs, ours in _KSP_HABITS.items() if database.hasName(theirs)
    }
    return {name: parse(name, text or "") for name, text in found.items()}


def _was_used(name: str) -> bool:
    database = PETSc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    # Older petsc4py does not wrap this call; its extension module leads the loader to libpetsc.
    import petsc4py.PETSc

    used = ctypes.c_int(0)
    ctypes.CDLL(petsc4py.PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def refuse_unused(words: list[str]) -> None:
    """Collective. Call once the preconditioner has been applied, when every option has had its reader."""
    if PETSc.Options().hasName("options_left"):
        return
    comm = mpi_comm(None)
    for name in (word[1:] for word in words if re.match(r"-[A-Za-z]", word)):
        if not _GLOBAL.match(name) and not comm.allreduce(_was_used(name), MPI.LOR):
            raise ValueError(
                f"the option -{name} is mistyped, or nothing in this run reads it. "
                "distbcg's own flags take two dashes; -options_left 0 skips this check"
            )
