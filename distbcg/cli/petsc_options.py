"""PETSc's options on our command line."""

from __future__ import annotations

import argparse
import ctypes
import re
from typing import Any

from .._base import capi
from .._base.runtime import MPI, PETSc, mpi_comm
from ..intake.database import mistyped, parse, read_options
from .wording import KSP_HABITS, meant

# Read by PETSc at start-up or at exit, so never "used" in between.
_GLOBAL = re.compile(r"(log|options|malloc|memory|objects|on_error|info|citations|help|version|mpidump)(_|$)")


def solver_options() -> dict[str, Any]:
    """Options of `solve` in the database, under their KSP names or their own."""
    database = PETSc.Options()
    refuse_typos()
    found = {
        ours: database.getString(theirs) for theirs, ours in KSP_HABITS.items() if database.hasName(theirs)
    }
    return {name: parse(name, text or "") for name, text in found.items()} | read_options(
        "", PETSc.COMM_WORLD
    )


def refuse_typos() -> None:
    """Those that show before anything is read."""
    if (typos := mistyped("")) and not PETSc.Options().hasName("options_left"):
        raise ValueError(typos[0])


def _was_used(name: str) -> bool:
    database = PETSc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    used = ctypes.c_int(0)
    capi.function("PetscOptionsUsed")(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def refuse_unused(args: argparse.Namespace) -> None:
    """Collective. Call once the preconditioner has been applied, when every option has had its reader."""
    if PETSc.Options().hasName("options_left"):
        return
    comm, words = mpi_comm(None), args.petsc_words
    for name in (word[1:] for word in words if re.match(r"-[A-Za-z]", word)):
        if not _GLOBAL.match(name) and not comm.allreduce(_was_used(name), MPI.LOR):
            raise ValueError(_why_unused(name, args))


def _why_unused(name: str, args: argparse.Namespace) -> str:
    if name == "ksp_type":
        return "-ksp_type cannot be used here: this command chooses its own solver. Leave it out"
    by_blocks = ("bjacobi", "asm", "gasm", *("icc", "ilu") * (PETSc.COMM_WORLD.size > 1))
    if name.startswith("pc_factor_") and PETSc.Options().getString("pc_type", args.pc) in by_blocks:
        guess = f": this preconditioner works on blocks, so did you mean '-sub_{name}'?"
    else:
        guess = meant(f"-{name}", args.flags) or "."
    cause = f"the option -{name} is mistyped, or nothing in this run reads it"
    return f"{cause}{guess} -options_left 0 skips this check"
