"""Why a Krylov space ends, and what happens next.

| it ended because                          | next                                                       |
| every column passed the check at exit     | finish                                                     |
| a limit, a request to stop, or a failure  | finish with that reason                                    |
| the check at exit found too much rounding | restart from the true residual, while that halves the miss |
| the check found a Ritz value under μ      | if μ is an estimate, restart with the lower one            |
| a Ritz value disproved a fixed μ          | abandon the pass: all groups start again with an estimate  |
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..reason import Reason
from ..trust.exit_check import Refuted, Verdict
from ..trust.mu import Mu
from ..trust.stopping import Stopping


class Checked(NamedTuple):
    """`obstacle` is what kept the iteration from going on, unless that was rounding or nothing."""

    verdict: Verdict
    obstacle: Reason | None


Ending = Checked | Refuted


class Next(Enum):
    FINISH = auto()
    RESTART = auto()
    RESTART_WITH_LOWER_MU = auto()
    ABANDON = auto()


class Restarts:
    """Decides for one group, and remembers how near its earlier Krylov spaces came."""

    def __init__(self, m: int) -> None:
        self._best = np.full(m, np.inf)

    def after(self, ending: Ending, mu: Mu, stopping: Stopping, scale: Array) -> Next:
        if isinstance(ending, Refuted):
            return Next.RESTART_WITH_LOWER_MU if mu.is_estimate else Next.ABANDON
        verdict = ending.verdict
        measure = (verdict.upper if stopping.on_error else verdict.residual) * scale
        within_reach = (stopping.tolerance > 4 * EPS * stopping.size) | stopping.started_far_off()
        promising = ~verdict.passed & within_reach & (measure < self._best / 2)
        self._best = np.minimum(self._best, measure)
        return Next.RESTART if ending.obstacle is None and promising.any() else Next.FINISH
