"""Before a checkpoint, all groups wait between two steps."""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np

from ..blocks.lockstep import Sum, Task
from ..reason import Failure, Reason


class Saver(Protocol):
    def is_due(self) -> bool:
        """Not collective. Whether this rank wants a checkpoint."""

    def save_at_step_boundary(self, is_last: bool) -> bool:
        """Collective. False, and nothing is done, unless all groups wait."""


class CheckpointBarrier:
    """A stop waits for it too. So the step in which the ranks vote is completed, and any job takes one."""

    def __init__(self, saver: Saver) -> None:
        self.saver = saver
        #: The iterate at which the solve ends for want of iterations.
        self.limit: float = np.inf
        #: Whether the last state has been saved.
        self.are_over = False
        self._wanted: Reason | None = None
        self._is_closed = self._is_at_limit = False

    def is_due(self, iteration: int) -> bool:
        return self._is_closed or (iteration >= self.limit and not self.are_over)

    def wait(self, iteration: int) -> Task[None]:
        """Until the state is saved. The group learns of a stop when it has tested this iterate."""
        self._is_closed = True
        self._is_at_limit |= iteration >= self.limit
        with suppress(Failure):
            while self._is_closed:
                yield Sum(np.zeros((1, 1)))

    def decide(self, stop: Reason | None, wants_checkpoint: bool) -> Reason | None:
        """Collective, after a vote. The stop that takes effect now."""
        self._wanted = self._wanted or stop
        if not self.are_over and (self._wanted or wants_checkpoint or self._is_closed):
            is_last = self._wanted is not None or self._is_at_limit
            self._is_closed = not self.saver.save_at_step_boundary(is_last)
            self.are_over = is_last and not self._is_closed
        return self._wanted if self.are_over else None
