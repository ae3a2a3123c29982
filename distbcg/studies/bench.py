"""Solvers side by side, in interleaved rounds."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

from .._base.dense import create_dense, local_rows
from .._base.runtime import Mat
from ..analysis.reordering import Reordering
from . import contenders

_WANT_ORDER = ("kspcg", "hpddm", "gamg", "boomeramg")


def compare(
    names: list[str], A: Mat, B: Mat, rules: contenders.Rules, rounds: int, after_round: Callable[[], None]
) -> dict[str, dict[str, Any]]:
    """Collective. The medians of each solver that this PETSc has."""
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in names if contenders.is_available(name)}
    # A user of PETSc's iterations would order the rows well beforehand, so they get that for nothing.
    numbering = Reordering(A, any(name in _WANT_ORDER for name in runs), True)
    ordered = create_dense(numbering.A, B.getSize()[1]) if numbering else B
    if numbering:
        numbering.forward(local_rows(B), local_rows(ordered))
    for _ in range(rounds):
        for name, measured in runs.items():
            system = (numbering.A, ordered) if name in _WANT_ORDER else (A, B)
            expected = measured[-1]["peak_memory_bytes"] if measured else None
            measured.append(contenders.measure(name, *system, rules, expected or 0))
        after_round()
    if numbering:
        ordered.destroy()
        numbering.destroy()
    return _medians(runs)


def _medians(runs: dict[str, list[dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    entries = {}
    for name, measured in runs.items():
        entry = {**measured[-1], "all_seconds": [each["seconds"] for each in measured]}
        entry["passed"] = _passed(measured)
        entry |= {
            key: statistics.median(each[key] for each in measured) for key in ("seconds", "setup_seconds")
        }
        entries[name] = {
            **entry,
            "speedup": _speedup(measured, runs, ("kspcg",)),
            "speedup_over_amg": _speedup(measured, runs, ("gamg", "boomeramg")),
        }
    return entries


def _passed(measured: list[dict[str, Any]]) -> bool:
    return all(each["passed"] for each in measured)


def _speedup(
    ours: list[dict[str, Any]], runs: dict[str, list[dict[str, Any]]], rivals: tuple[str, ...]
) -> float | None:
    """Over the fastest rival that has passed, if we have. Ratios within a round cancel slow drift."""
    ratios = [
        statistics.median(a["seconds"] / b["seconds"] for a, b in zip(runs[name], ours, strict=True))
        for name in rivals
        if name in runs and _passed(runs[name]) and _passed(ours)
    ]
    return min(ratios, default=None)
