"""Options from PETSc's database: -<prefix>bcg_<option>."""

from __future__ import annotations

import importlib
import re
from dataclasses import fields
from typing import Any

from .._base.collective import warn_once
from .._base.database import names_under
from .._base.runtime import Comm, PETSc
from .._base.spelling import nearest
from ..options import VECTORS, Options
from ..result import Progress

_SUMMARIES = {
    "method": "dr-bcg, bcg, ol-bcg or lanczos",
    "pc": "auto, amg or the name of a PC type, in place of the PC of the KSP",
    "rtol": "relative tolerance",
    "atol": "absolute tolerance",
    "max_it": "iteration limit",
    "stop": "what the tolerances apply to: error (in the A-norm) or residual",
    "mu": "lower bound on the spectrum of M^-1 A: a number, auto, certify, none",
    "delay": "steps that sharpen each bound in the history: adaptive or a number",
    "block_size": "columns coupled in one Krylov space: auto or a number",
    "monitor": "print bounds in each iteration",
    "probe": "guard an estimated mu with a random column; by default if stop is error",
    "time_limit": "seconds after which the solve stops",
    "keep_coefficients": "keep the m-by-m coefficients",
    "sigma": "scaling of ol-bcg, as module.function",
    "memory_limit": "bytes per rank that the basis of lanczos may take",
    "check_symmetry": "test A and the preconditioner for symmetry",
    "kernel": "auto, avx512, avx2, portable or numpy",
    "product": "auto, or petsc to leave the product to PETSc",
    "risk": "the accepted chance that an estimated mu is too large",
    "seed": "seed of the probe",
    "reductions": "allreduces in an iteration of dr-bcg: auto, 1 or 2",
    "reuse": "what multigrid keeps when A has new values: auto, none, interpolation or preconditioner",
    "keep_solutions": "earlier solutions on which the guess is projected; 16 suits time stepping",
    "near_null_space": "a file of vectors that multigrid is to interpolate, such as rigid-body modes",
    "coordinates": "a file with the point of each node, from which the rigid-body modes follow",
    "null_space": "a file of vectors that A annihilates",
}
_SWITCHES = ("monitor", "probe", "keep_coefficients", "check_symmetry")
_INTEGERS = ("max_it", "delay", "block_size", "seed", "reductions", "keep_solutions")
_TRUTH = {"": True, "1": True, "true": True, "yes": True, "on": True}
_TRUTH |= {"0": False, "false": False, "no": False, "off": False}
# What follows -bcg_ in the options of a preconditioner that is given by name.
_OF_THE_PC = re.compile(r"(pc|sub|mg|amg|mat|ksp|redundant|fieldsplit)_")
_helped: set[str] = set()


def parse(name: str, text: str) -> Any:
    """The value that a word on a command line stands for. `Options` judges it."""
    if name in _SWITCHES:
        return _TRUTH.get(text.lower(), text)
    if name in VECTORS:
        return text
    if name == "sigma":
        module, _, function = text.rpartition(".")
        try:
            return getattr(importlib.import_module(module), function)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"sigma must name an importable module.function, not {text!r}") from error
    if text.lower() == "none" and name in ("mu", "max_it", "time_limit"):
        return None
    try:
        return int(text) if name in _INTEGERS else float(text)
    except ValueError:
        return text


def read_options(prefix: str, comm: Comm) -> dict[str, Any]:
    """The options set in the database, listing all of them first under -help."""
    if PETSc.Options().hasName("help") and prefix not in _helped:
        _helped.add(prefix)
        _print_help(prefix, comm)
    database = PETSc.Options(f"{prefix}bcg_")
    names = [f.name for f in fields(Options) if database.hasName(f.name)]
    values = {name: _checked(name, database.getString(name, ""), prefix) for name in names}
    for typo in mistyped(prefix):
        warn_once(comm, typo)
    if isinstance(values.get("monitor"), bool):
        values["monitor"] = _printer(comm) if values["monitor"] else None
    return values


def reuse_option(prefix: str) -> str | None:
    """For a PC, which is set up before any solver reads its options."""
    database = PETSc.Options(f"{prefix}bcg_")
    return _checked("reuse", database.getString("reuse", ""), prefix) if database.hasName("reuse") else None


def _checked(name: str, text: str, prefix: str) -> Any:
    """A bad value is blamed on the database. `Options` judges later whether the values go together."""
    try:
        value = parse(name, text)
        if not (name == "monitor" and isinstance(value, bool)):
            method = "ol-bcg" if name == "sigma" else "dr-bcg"
            Options(**{"method": method, "stop": "residual", name: value})  # these two go with the value
    except (TypeError, ValueError) as error:
        message = f"monitor must be True or False, not {text!r}" if name == "monitor" else str(error)
        raise type(error)(f"-{prefix}bcg_{message}") from None
    return value


def mistyped(prefix: str) -> list[str]:
    """A message for each -<prefix>bcg_ option in the database that is nearly one of ours."""
    known, given = [f.name for f in fields(Options)], names_under(f"{prefix}bcg_")
    return [
        f"there is no option -{prefix}bcg_{name}: did you mean '-{prefix}bcg_{meant}'?"
        for name in given
        if name not in known and not _OF_THE_PC.match(name) and (meant := nearest(name, known))
    ]


def _print_help(prefix: str, comm: Comm) -> None:
    lines = [
        f"  -{prefix}bcg_{f.name} <{str(f.default).lower()}>: {_SUMMARIES[f.name]}" for f in fields(Options)
    ]
    PETSc.Sys.Print("\n".join(["Block conjugate gradient (distbcg) options:", *lines]), comm=comm)


def _printer(comm: Comm) -> Any:
    def show(progress: Progress) -> None:
        columns = slice(progress.columns.start, progress.columns.stop)
        lower, upper, residual = (
            a[columns].max() for a in (progress.lower, progress.upper, progress.residual)
        )
        error = f"in [{lower:.6e}, {upper:.6e}]" if progress.risk < 1 else f">= {lower:.6e}"
        line = f"{progress.iteration:3d} BCG error {error} residual norm {residual:.6e}"
        PETSc.Sys.Print(line, comm=comm)

    return show
