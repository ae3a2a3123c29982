"""Time per phase and communication counts, for the result and for PETSc's -log_view."""

from __future__ import annotations

from time import perf_counter
from typing import Any

from .._base.runtime import PETSc

#: The parts of an iteration that reports and studies list.
PHASES = ("product", "pc", "dense", "reductions", "bounds")


class Phase:
    """A context manager that adds up its time. Phases do not nest."""

    def __init__(self, event: str) -> None:
        self.seconds = 0.0
        self._event = PETSc.Log.Event(event)

    def __enter__(self) -> None:
        self._event.begin()
        self.seconds -= perf_counter()

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self.seconds += perf_counter()
        self._event.end()


class Profile:
    def __init__(self) -> None:
        self.solve = Phase("BCGSolve")
        self.setup = Phase("BCGSetUp")
        self.product = Phase("BCGProduct")
        self.pc = Phase("BCGPCApply")
        self.dense = Phase("BCGDense")
        self.reductions = Phase("BCGReduce")
        self.bounds = Phase("BCGBounds")
        self.reset()

    def reset(self) -> None:
        for phase in (
            self.solve,
            self.setup,
            self.product,
            self.pc,
            self.dense,
            self.reductions,
            self.bounds,
        ):
            phase.seconds = 0.0
        self.reduction_count = self.reduction_bytes = self.halo_bytes = self.fallbacks = 0
