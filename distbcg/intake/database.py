"""Options from PETSc's database: -<prefix>bcg_<option>."""

from __future__ import annotations

import importlib
from dataclasses import fields
from typing import Any

from .._base.runtime import Comm, PETSc
from ..options import Options
from ..result import Progress

_SUMMARIES = {
    "method": "dr-bcg, bcg, ol-bcg or lanczos",
    "pc": "the name of a PC type, where no KSP supplies the PC",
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
}
_SWITCHES = ("monitor", "probe", "keep_coefficients", "check_symmetry")
_INTEGERS = ("max_it", "delay", "block_size", "seed")
_TRUTH = {"": True, "1": True, "true": True, "yes": True, "on": True}
_TRUTH |= {"0": False, "false": False, "no": False, "off": False}
_helped: set[str] = set()


def parse(name: str, text: str) -> Any:
    """The value that a word on a command line stands for. `Options` judges it."""
    if name in _SWITCHES:
        return _TRUTH.get(text.lower(), text)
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
    values = {name: parse(name, database.getString(name, "")) for name in names}
    if isinstance(values.get("monitor"), bool):
        values["monitor"] = _printer(comm) if values["monitor"] else None
    return values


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
