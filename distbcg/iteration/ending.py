"""Why a Krylov space ends, and what happens next.

| it ended because                           | next                                                       |
| every column passed the check at exit      | finish                                                     |
| a limit, a request to stop, or a failure   | finish with that reason, and with the best X               |
| a failure that rounding may have caused    | let the probe run alone; if A and M are sound, go on       |
|                                            | column by column, with products in double-double           |
| columns side by side were slow, or failed  | restart with them coupled                                  |
| the check at exit found too much rounding  | restart from the true residual, while that halves the miss |
| a stop without the probe was tried in vain | restart, and wait for the probe                            |
| the check found a Ritz value under μ       | if this solve estimates μ, restart with the lower one      |
| a Ritz value disproved any other μ         | abandon the pass: all groups start again with an estimate  |
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from .._base.snapshot import Snapshot
from ..reason import MAY_BE_ROUNDING, Reason
from ..trust.iterate_bounds import RitzBelowMu
from ..trust.mu import Mu
from ..trust.stopping import Stopping
from ..trust.verification import VerifiedBounds


class RunResult(NamedTuple):
    """`failure` is what kept the iteration from going on, unless that was rounding or nothing."""

    verified: VerifiedBounds
    failure: Reason | None


class SwitchToBlock:
    """Columns that went side by side need a block."""


Ending = RunResult | RitzBelowMu | SwitchToBlock


class Next(Enum):
    FINISH = auto()
    RESTART = auto()
    SPLIT = auto()
    ABANDON = auto()


class Restarts:
    """Decides for one group, and remembers what its earlier Krylov spaces have shown."""

    def __init__(self, m: int, may_split: bool) -> None:
        self._best = np.full(m, np.inf)
        self._may_split = may_split
        self.may_skip_probe = True

    def snapshot(self) -> Snapshot:
        return Snapshot(least_miss=self._best, may_split=self._may_split, may_skip_probe=self.may_skip_probe)

    def restore(self, saved: Snapshot) -> None:
        self._best, self._may_split = saved.least_miss, saved.may_split
        self.may_skip_probe = saved.may_skip_probe

    def after(self, ending: Ending, mu: Mu, stopping: Stopping, scale: Array) -> Next:
        if isinstance(ending, SwitchToBlock):
            return Next.RESTART
        if isinstance(ending, RitzBelowMu):
            return Next.RESTART if mu.is_open else Next.ABANDON
        verified, failure = ending
        if verified.passed.all():
            return Next.FINISH
        if failure in MAY_BE_ROUNDING and self._may_split:
            return Next.SPLIT
        if failure not in (None, Reason.ATTAINABLE_ACCURACY):
            return Next.FINISH
        if verified.for_any_mu:
            self.may_skip_probe = False
            return Next.RESTART
        miss = verified.tested * scale
        within_reach = (stopping.tolerance > 4 * EPS * stopping.size) | stopping.started_far_off()
        promising = ~verified.passed & within_reach & (miss < self._best / 2)
        self._best = np.minimum(self._best, miss)
        return Next.RESTART if promising.any() else Next.FINISH
