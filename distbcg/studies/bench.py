"""Solvers side by side, in interleaved rounds."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

from .._base.runtime import Mat
from . import contenders


def compare(
    names: list[str], A: Mat, B: Mat, rules: contenders.Rules, rounds: int, after_round: Callable[[], None]
) -> dict[str, dict[str, Any]]:
    """Collective. The medians of each solver that this PETSc has."""
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in names if contenders.is_available(name)}
    for _ in range(rounds):
        for name, measured in runs.items():
            measured.append(contenders.measure(name, A, B, rules))
        after_round()
    return _medians(runs)


def _medians(runs: dict[str, list[dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    entries = {}
    for name, measured in runs.items():
        entry = {**measured[-1], "all_seconds": [each["seconds"] for each in measured]}
        entry |= {
            key: statistics.median(each[key] for each in measured) for key in ("seconds", "setup_seconds")
        }
        # Ratios within a round cancel a machine's slow drift.
        ratios = [
            theirs["seconds"] / ours["seconds"]
            for theirs, ours in zip(runs.get("kspcg", ()), measured, strict=False)
        ]
        entries[name] = {**entry, "speedup": statistics.median(ratios) if ratios else None}
    return entries
