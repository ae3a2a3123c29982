"""Norms of residuals under a diagonal D⁻¹, which the recurrences do not carry."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import column_dots
from .._base.snapshot import Snapshot
from ..blocks.operators import BlockOperators
from ..methods.base import Method

_PATIENCE = 1.05  # while a stop waits for the answer, measure again after this many times the steps


def norms_within(C: Array, ratio: Array, limit: Array) -> bool:
    return bool((ratio * np.sqrt(column_dots(C, C)) <= limit).all())


class WeightedNormTest:
    """Measuring takes a pass and a reduction, so the last ratio to the M⁻¹-norm says when it is worth it."""

    def __init__(self, ops: BlockOperators, weight: Array | None) -> None:
        """`weight` is the root of D⁻¹ as a column, or None for D = M."""
        self._ops, self._weight = ops, weight
        self._within = ops.algebra.select(norms_within)
        self._ratio: Array | None = None
        self._due = 0.0

    def is_under(self, method: Method, C: Array, limit: Array, step: int, urgent: bool) -> bool:
        """Collective. Whether each column of QC is within its limit; False also if that is only unlikely."""
        ops = self._ops
        if self._ratio is None:
            self._ratio = np.full(len(limit), float(self._weight is None))
        is_likely = ops.agree(self._within(C, self._ratio, limit))
        if self._weight is None or not (is_likely or (urgent and step >= self._due)):
            return is_likely
        norms, natural = ops.weighted_norms(self._weight, *method.residuals(C)), np.sqrt(column_dots(C, C))
        self._ratio, self._due = norms / np.where(natural > 0, natural, 1), _PATIENCE * step
        return bool((norms <= limit).all())

    def snapshot(self) -> Snapshot:
        return Snapshot(ratio=self._ratio, due=self._due)

    def restore(self, saved: Snapshot) -> None:
        self._ratio, self._due = saved.ratio, saved.due
