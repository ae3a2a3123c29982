"""The one retry policy. A stage reports an `Event`, and `decide` says what follows. All go on from X.

Two loops obey it: the driver's, and one in each group, which restarts while the rest of its batch goes on.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot


class Event(Enum):
    DONE = auto()
    MATRIX_CHANGED = auto()
    #: The entries of A are not those that its product uses.
    ENTRIES_MISMATCH = auto()
    #: A body that was taken to float has a leak that matters.
    NULL_SPACE_REFUTED = auto()
    #: The preconditioner has failed, or is so slow that `pc="auto"` has a better one.
    PC_FAILED = auto()
    PC_SLOW = auto()
    #: A solve with a multigrid that was kept from earlier values of A is slow, or has failed.
    MULTIGRID_STALE = auto()
    #: Under a μ that was given, proved or inherited; and under one that this solve estimates.
    RITZ_BELOW_FIXED_MU = auto()
    RITZ_BELOW_ESTIMATE = auto()
    PSEUDO_BLOCK_FAILED = auto()
    #: A stop without the probe, or any other, has not passed verification.
    EARLY_STOP_FAILED = auto()
    RESIDUAL_GAP = auto()
    #: One that rounding may have caused.
    BREAKDOWN = auto()


class Action(Enum):
    FINISH = auto()
    # The driver's
    ANALYZE = auto()
    ANALYZE_PRODUCT_ALONE = auto()
    ANALYZE_AS_GROUNDED = auto()
    NEXT_PC = auto()
    REBUILD = auto()
    ESTIMATE_MU = auto()
    # A group's: a new Krylov space from the true residual
    RESTART = auto()
    RESTART_WITH_LOWER_MU = auto()
    RESTART_AS_BLOCK = auto()
    RESTART_WITH_PROBE = auto()
    #: The probe runs alone. If A and M are sound, single columns go on, with products in double-double.
    SPLIT = auto()


# An action that has no limit in a budget removes its own cause, or else takes iterations.
_POLICY = {
    Event.DONE: Action.FINISH,
    Event.MATRIX_CHANGED: Action.ANALYZE,
    Event.ENTRIES_MISMATCH: Action.ANALYZE_PRODUCT_ALONE,
    Event.NULL_SPACE_REFUTED: Action.ANALYZE_AS_GROUNDED,
    Event.PC_FAILED: Action.NEXT_PC,
    Event.PC_SLOW: Action.NEXT_PC,
    Event.MULTIGRID_STALE: Action.REBUILD,
    Event.RITZ_BELOW_FIXED_MU: Action.ESTIMATE_MU,
    Event.RITZ_BELOW_ESTIMATE: Action.RESTART_WITH_LOWER_MU,
    Event.PSEUDO_BLOCK_FAILED: Action.RESTART_AS_BLOCK,
    Event.EARLY_STOP_FAILED: Action.RESTART_WITH_PROBE,
    Event.RESIDUAL_GAP: Action.RESTART,
    Event.BREAKDOWN: Action.SPLIT,
}


def decide(event: Event, budget: RetryBudget | GroupBudget) -> Action:
    """A pure function of values that all ranks share."""
    return _POLICY[event] if budget.allows(event) else Action.FINISH


class RetryBudget:
    """What one solve has used, over all its attempts."""

    def __init__(self, max_it: int, deadline: float) -> None:
        self.max_it, self.deadline = max_it, deadline
        #: Iterations, and the times that A was found changed.
        self.spent = self.changes = 0
        #: Whether the next attempt only verifies X, with no monitor that could change A again.
        self.only_verifies = False
        #: Why `pc="auto"` has given up each choice: `has_failed`, and `why` in words.
        self.choices: list[Snapshot] = []

    def allows(self, event: Event) -> bool:
        if event in (Event.PC_FAILED, Event.PC_SLOW, Event.MULTIGRID_STALE):
            return self.spent < self.max_it
        return not (event is Event.MATRIX_CHANGED and self.only_verifies)

    def note_change(self, was_stopped: bool) -> None:
        self.changes += 1
        self.only_verifies = was_stopped or self.changes >= 2

    def warnings(self) -> list[str]:
        sequel = "was stopped" if self.only_verifies else "went on from its iterate with a new set-up"
        return [f"A changed during the solve, which {sequel}; the result is for A as it is now"][
            : self.changes
        ]


class GroupBudget:
    """What the earlier Krylov spaces of one group have shown."""

    def __init__(self, least_miss: Array, may_split: bool, may_skip_probe: bool = True) -> None:
        self.least_miss, self.may_split, self.may_skip_probe = least_miss, may_split, may_skip_probe
        self._has_halved = False

    def allows(self, event: Event) -> bool:
        return {Event.BREAKDOWN: self.may_split, Event.RESIDUAL_GAP: self._has_halved}.get(event, True)

    def note_miss(self, miss: Array, counts: Array) -> None:
        """For each column: what the tolerance applies to, and whether a restart could make it pass."""
        self._has_halved = bool((counts & (miss < self.least_miss / 2)).any())
        self.least_miss = np.minimum(self.least_miss, miss)
