"""Time per phase and communication counts, for the result and for PETSc's -log_view."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

from .._base.dispatch import Algebra
from .._base.runtime import PETSc

#: The parts of an iteration that reports and studies list.
PHASES = ("product", "pc", "dense", "reductions", "bounds")


class Phase:
    """A context manager that adds up its time. Phases do not nest."""

    def __init__(self, begin: Callable[[], Any], end: Callable[[], Any]) -> None:
        self.seconds, self._begin, self._end = 0.0, begin, end

    def __enter__(self) -> None:
        self._begin()
        self.seconds -= perf_counter()

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self.seconds += perf_counter()
        self._end()


_Phase = Algebra(True).select(Phase)


def _phase(name: str) -> Phase:
    event = PETSc.Log.Event(name)
    return _Phase(event.begin, event.end)


class Profile:
    def __init__(self) -> None:
        self.solve = _phase("BCGSolve")
        self.setup = _phase("BCGSetUp")
        self.product = _phase("BCGProduct")
        self.pc = _phase("BCGPCApply")
        self.dense = _phase("BCGDense")
        self.reductions = _phase("BCGReduce")
        self.bounds = _phase("BCGBounds")
        self.reset()

    def continue_from(self, other: Profile) -> None:
        """Take over its counts and its running timers."""
        vars(self).update(vars(other))

    def reset(self, set_up_seconds: float = 0.0) -> None:
        self.solve.seconds = self.setup.seconds = set_up_seconds
        for name in PHASES:
            getattr(self, name).seconds = 0.0
        self.reduction_count = self.reduction_bytes = self.halo_bytes = self.fallbacks = 0
