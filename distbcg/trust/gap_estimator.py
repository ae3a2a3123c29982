"""‖A⁻¹g‖_A for a residual g, by a CG run of its own that leaves X alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.block import Iterate
from ..blocks.lockstep import Task
from ..blocks.operators import BlockOperators
from ..bounds.estimator import ErrorEstimator, RitzBelowMu
from ..methods.base import Method, Work
from ..methods.dubrulle import DubrulleBCG
from ..reason import INTERRUPTIONS, MAY_BE_ROUNDING, Failure
from .iterate_bounds import evaluate_bounds
from .mu import Mu

# The bracket can be tight, and this run rounds too.
_MARGIN = 1.25


Tail = Callable[[Method], Array]


class Bracket(NamedTuple):
    lower: Array
    upper: Array


class GapEstimator:
    """Takes g from U, and overwrites the other work blocks."""

    def __init__(self, ops: BlockOperators, work: Work) -> None:
        self._ops, self._work = ops, work
        self.steps = 0

    def bound(
        self,
        mu: Mu,
        room: Array,
        negligible: Array,
        budget: int,
        tail: Tail | None = None,
    ) -> Task[Bracket | RitzBelowMu]:
        """Go on until the bound is within `room`, or cannot get there.

        What the steps have not yet met is bounded by Gauss-Radau, or else by `tail`.
        """
        bracket, broke_down = yield from self._run(self._work, mu, room, negligible, budget, tail, False)
        for j in range(len(room)) if broke_down else ():
            assert isinstance(bracket, Bracket)
            if bracket.upper[j] > room[j]:  # one column at a time is proof against rounding
                one, column = slice(j, j + 1), Work.loose(self._ops, 1)
                column.U.assign(self._work.U.columns(j, j + 1))
                alone, _ = yield from self._run(column, mu, room[one], negligible[one], budget, tail, True)
                if isinstance(alone, RitzBelowMu):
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
    ) -> Task[tuple[Bracket | RitzBelowMu, bool]]:
        ops = self._ops
        work.R.assign(work.U)
        work.R.array /= EPS
        estimator = ErrorEstimator(mu.node(ops.algebra), ops.algebra)
        known: Array = np.zeros(len(room))
        upper: Array = np.full(len(room), np.inf)
        try:
            method = DubrulleBCG(ops, work, Iterate.nowhere(work.U), precise and ops.matrix.is_readable)
            for _ in range(budget):
                bounds = yield from evaluate_bounds(ops, method, estimator)
                if isinstance(bounds, RitzBelowMu) or (bounds.mu or 0) < (mu.value or 0):
                    return RitzBelowMu(estimator.node), False
                upper = _MARGIN * np.hypot(known, EPS * (tail(method) if tail else bounds.upper))
                known = np.hypot(known, EPS * bounds.lower)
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
