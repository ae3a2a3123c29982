"""The JSON report of `solve` and `bilinear`. docs/report.md has the schema."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

from ..._base.advice import Caller
from ..._base.collective import largest_of_each, of_all_ranks
from ..._base.runtime import Comm, Mat, PETSc
from ...blocks.profile import PHASES
from ...forms import BilinearResult
from ...options import Options
from ...reason import Reason
from ...result import Progress, Result
from ...studies import machine
from ..wording import AGAIN
from .summary import runs

FORMAT_VERSION = 1


def describe_run(args: argparse.Namespace, A: Mat, columns: int, options: Options, pc: str) -> dict[str, Any]:
    """Collective. What is known before the solve: all that is needed to repeat it."""
    values = {f.name: getattr(options, f.name) for f in fields(options) if f.name not in ("monitor", "sigma")}
    nonzeros = int(A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
    return {
        "ranks": A.getComm().size,
        "oversubscribed": machine.is_oversubscribed(),
        "matrix": {
            "source": args.matrix,
            "rows": A.getSize()[0],
            "nonzeros": nonzeros,
            "mirror": args.mirror,
        },
        "rhs": {"source": args.rhs, "columns": columns, "seed": args.seed},
        "x0": getattr(args, "x0", None),
        "state": getattr(args, "state", None),
        "options": {**values, "pc": pc},
        "petsc_options": PETSc.Options().getAll(),
        "command": args.words,
        "versions": machine.versions(),
    }


def _figures(state: Result | Progress) -> dict[str, Any]:
    return {name: getattr(state, name) for name in ("lower", "upper", "residual", "tolerance", "mu", "risk")}


def checkpoint(setting: dict[str, Any], progress: Progress, seconds: float) -> dict[str, Any]:
    """The same keys as the final report; null where only the end of the solve tells."""
    unknown = dict.fromkeys(("mu_source", "column_reasons", "column_iterations", "statistics"))
    advice = "continue with --x0" if setting["state"] is None else AGAIN
    return {
        "format_version": FORMAT_VERSION,
        "converged": False,
        "reason": "checkpoint",
        "message": f"the solve was still running, and these figures are not checked: {advice}",
        "iterations": progress.iteration,
        **_figures(progress),
        "certified": False,
        "warnings": [],
        "solve_seconds": seconds,
        **unknown,
        **setting,
    }


def final(setting: dict[str, Any], result: Result, comm: Comm, caller: Caller) -> dict[str, Any]:
    """Collective."""
    figures = _figures(result)
    figures |= {
        "column_reasons": _names(result.column_reasons),
        "column_iterations": result.column_iterations,
    }
    return _ended(setting, result, figures, comm, caller)


def of_form(
    setting: dict[str, Any], F: BilinearResult, solves: Result, comm: Comm, caller: Caller
) -> dict[str, Any]:
    """Collective. JSON has no complex numbers."""
    figures = {"value": F.value.real} | ({"value_imag": F.value.imag} if F.value.dtype.kind == "c" else {})
    figures |= {name: getattr(F, name) for name in ("error", "tolerance", "kept", "mu", "risk")}
    return _ended(setting, solves, figures, comm, caller)


def _ended(
    setting: dict[str, Any], result: Result, figures: dict[str, Any], comm: Comm, caller: Caller
) -> dict[str, Any]:
    """Collective. Times and bytes are the largest of any rank."""
    statistics = largest_of_each(comm, asdict(result.statistics))
    seconds = {name: statistics.pop(name) for name in ("seconds", "setup", *PHASES)}
    return {
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "reason": result.reason.name.lower(),
        "message": caller._replace(pc=result.statistics.pc_type).spell(result.reason.value),
        "iterations": result.iterations,
        **figures,
        "mu_source": result.mu_source,
        "certified": result.certified,
        "warnings": [caller.spell(warning) for warning in result.warnings],
        "solve_seconds": seconds.pop("seconds"),
        "statistics": {
            **statistics,
            "phase_seconds": seconds,
            "peak_memory_bytes": of_all_ranks(comm, machine.peak_memory())[:, 0].tolist(),
        },
        **setting,
    }


def _names(reasons: Sequence[Reason]) -> list[str]:
    names: list[str] = []
    for reason, length in runs(reasons):
        names += [reason.name.lower()] * length
    return names
