"""‖A⁻¹g‖_A for a residual g, by a CG run of its own that leaves X alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.block import Iterate
from ..blocks.lockstep import Task
from ..blocks.space import Space
from ..bounds.tracker import Tracker
from ..methods.base import Method, Work
from ..methods.dubrulle import DubrulleBCG
from ..reason import INTERRUPTIONS, MAY_BE_ROUNDING, Failure
from .mu import Mu
from .reading import Refuted, read

# The bracket can be tight, and this run rounds too.
_MARGIN = 1.25


Tail = Callable[[Method], Array]


class Bracket(NamedTuple):
    lower: Array
    upper: Array


class Quadrature:
    """Takes g from U, and overwrites the other work blocks."""

    def __init__(self, space: Space, work: Work) -> None:
        self._space, self._work = space, work
        self.steps = 0

    def bound(
        self,
        mu: Mu,
        room: Array,
        negligible: Array,
        budget: int,
        tail: Tail | None = None,
    ) -> Task[Bracket | Refuted]:
        """Go on until the bound is within `room`, or cannot get there.

        What the steps have not yet met is bounded by Gauss-Radau, or else by `tail`.
        """
        bracket, broke_down = yield from self._run(self._work, mu, room, negligible, budget, tail, False)
        for j in range(len(room)) if broke_down else ():
            assert isinstance(bracket, Bracket)
            if bracket.upper[j] > room[j]:  # one column at a time is proof against rounding
                one, column = slice(j, j + 1), Work.loose(self._space, 1)
                column.U.assign(self._work.U.columns(j, j + 1))
                alone, _ = yield from self._run(column, mu, room[one], negligible[one], budget, tail, True)
                if isinstance(alone, Refuted):
                    return alone
                bracket.upper[j] = min(bracket.upper[j], alone.upper[0])
        return bracket

    def _run(
        self,
        work: Work,
        mu: Mu,
        room: Array,
        negligible: Array,
        budget: int,
        tail: Tail | None,
        precise: bool,
    ) -> Task[tuple[Bracket | Refuted, bool]]:
        space = self._space
        work.R.assign(work.U)
        work.R.array /= EPS
        tracker = Tracker(mu.node(space.algebra), space.algebra)
        known: Array = np.zeros(len(room))
        upper: Array = np.full(len(room), np.inf)
        try:
            method = DubrulleBCG(space, work, Iterate.nowhere(work.U), precise and space.matrix.is_readable)
            for _ in range(budget):
                reading = yield from read(space, method, tracker)
                if isinstance(reading, Refuted) or (reading.mu or 0) < (mu.value or 0):
                    return Refuted(tracker.node), False
                upper = _MARGIN * np.hypot(known, EPS * (tail(method) if tail else reading.upper))
                known = np.hypot(known, EPS * reading.lower)
                hopeless = (_MARGIN * known > room) & (upper <= np.maximum(3 * known, negligible))
                if ((upper <= room) | hopeless).all():
                    break
                yield from method.advance()
                self.steps += 1
        except Failure as failure:
            if failure.reason not in (*INTERRUPTIONS, *MAY_BE_ROUNDING):
                raise
            # The bound so far holds.
            return Bracket(known / _MARGIN, upper), failure.reason in MAY_BE_ROUNDING
        return Bracket(known / _MARGIN, upper), False
