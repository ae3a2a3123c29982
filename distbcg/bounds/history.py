"""The history of a group of columns, across the restarts of its Krylov space."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from .delay import delayed_bounds
from .estimator import ErrorEstimator


class _Segment(NamedTuple):
    first: int
    steps: Array  # √Θ
    rows: Array  # lower, upper, residual
    mu_holds: bool = True


class ConvergenceHistory:
    def __init__(self, m: int) -> None:
        self._m = m
        self._segments: list[_Segment] = []

    def add(
        self, first: int, estimator: ErrorEstimator, scale: Array, delay: int | str, gap: Array | float
    ) -> None:
        """Record one Krylov space, whose first iterate has number `first`.

        `gap` is the error that rounding has added, where verification has measured it.
        """
        count = len(estimator.gauss)
        if count:
            gauss, radau, residual = (
                np.concatenate(rows[:count]).reshape(count, -1)[:, : self._m]
                for rows in (estimator.gauss, estimator.radau, estimator.residual)
            )
            lower, upper = delayed_bounds(gauss, radau, delay)
            rows = np.array([np.maximum(lower - gap, 0), upper + gap, residual]) * scale
            self._segments.append(_Segment(first, np.sqrt(gauss) * scale, rows))

    def column(self, j: int) -> ConvergenceHistory:
        one = ConvergenceHistory(1)
        one._segments = [s._replace(steps=s.steps[:, [j]], rows=s.rows[..., [j]]) for s in self._segments]
        return one

    def snapshot(self) -> Snapshot:
        return Snapshot(segments=list(self._segments))

    def restore(self, saved: Snapshot) -> None:
        self._segments = [_Segment(s.first, s.steps, s.rows, s.mu_holds) for s in saved.segments]

    def rewind(self, first: int) -> None:
        """The Krylov space that began at this iterate goes on, and will be added again."""
        self._segments = [segment for segment in self._segments if segment.first < first]

    def distrust_mu(self) -> None:
        """The upper bounds so far rest on a wrong μ."""
        self._segments = [segment._replace(mu_holds=False) for segment in self._segments]

    def rows(self, last: int, final: Array, count: int) -> Array:
        """Lower, upper and residual for `count` iterates, of which those from `last` on are `final`."""
        rows = np.empty((3, count, self._m))
        rows[...] = final[:, None]
        steps, untrusted = np.zeros((count, self._m)), np.zeros(count, bool)
        for segment in self._segments:
            length = min(len(segment.steps), last - segment.first)
            span = slice(segment.first, segment.first + length)
            rows[:, span], steps[span] = segment.rows[:, :length], segment.steps[:length]
            untrusted[span] = not segment.mu_holds
        # An error is the next one and the step between them, in quadrature.
        for k in untrusted.nonzero()[0][::-1]:
            rows[1, k] = np.hypot(rows[1, k + 1], steps[k])
        return rows
