"""What one solve has spent over all its attempts, and how it goes on when A changes under it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._base.snapshot import Snapshot
from ..options import Options
from ..reason import Reason
from ..result import Result
from ..setup.setup import Setup
from .batches import Batches
from .monitoring import Monitoring, deadline_after

# After so many changes the next attempt only judges X, with no monitor that could change A again.
_MOST_CHANGES = 2


class Course:
    def __init__(self, options: Options) -> None:
        self._monitor, self._deadline = options.monitor, deadline_after(options.time_limit)
        #: Iterations, and the times that A was found changed.
        self.spent = self.changes = 0
        self._only_judges = False
        self._choices: list[Snapshot] = []

    def choose_again(self, setup: Setup, has_failed: bool, why: str) -> bool:
        """Collective. Whether `pc="auto"` has another choice."""
        if has_chosen := setup.choose_again(has_failed, why):
            self._choices.append(Snapshot(has_failed=has_failed, why=why))
        return has_chosen

    def snapshot(self) -> Snapshot:
        return Snapshot(spent=self.spent, choices=list(self._choices))

    def restore(self, saved: Snapshot, setup: Setup) -> None:
        """Collective."""
        self.spent = saved.spent
        for choice in saved.choices:
            self.choose_again(setup, choice.has_failed, choice.why)

    def monitoring(self, m: int, allowed: int, asked_to_stop: Callable[[], bool]) -> Monitoring:
        if self._only_judges:
            return Monitoring(None, m, allowed, self._deadline, lambda: True)
        return Monitoring(self._monitor, m, allowed, self._deadline, asked_to_stop)

    def note_change(self, attempt: Batches | None) -> None:
        if self._only_judges:
            raise ValueError("A keeps changing during the solve: its product must be a fixed linear map")
        self.changes += 1
        was_stopped = attempt is not None and attempt.monitoring.stop is Reason.STOPPED
        self._only_judges = was_stopped or self.changes >= _MOST_CHANGES

    def annotate(self, result: Result, notes: tuple[str, ...]) -> Result:
        if self.changes:
            sequel = "was stopped" if self._only_judges else "went on from its iterate with a new set-up"
            notes += (f"A changed during the solve, which {sequel}; the result is for A as it is now",)
        return replace(result, warnings=(*result.warnings, *notes)) if notes else result
