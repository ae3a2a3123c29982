"""Norms of residuals under a diagonal D⁻¹, which the recurrences do not carry."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import column_dots
from ..blocks.space import Space
from ..methods.base import Method

_PATIENCE = 1.05  # while a stop waits for the answer, measure again after this many times the steps


class Gauge:
    """Measuring takes a pass and a reduction, so the last ratio to the M⁻¹-norm says when it is worth it."""

    def __init__(self, space: Space, weight: Array | None) -> None:
        """`weight` is the root of D⁻¹ as a column, or None for D = M."""
        self._space, self._weight = space, weight
        self._ratio: Array | float = 0.0
        self._due = 0.0

    def is_under(self, method: Method, C: Array, limit: Array | float, step: int, urgent: bool) -> bool:
        """Collective. Whether each column of QC is within its limit; False also if that is only unlikely."""
        norms = natural = self._space.agree(np.sqrt(column_dots(C, C)))
        if self._weight is not None:
            if not ((self._ratio * natural <= limit).all() or (urgent and step >= self._due)):
                return False
            norms = self._space.weighted_norms(self._weight, *method.residuals(C))
            self._ratio, self._due = norms / np.where(natural > 0, natural, 1), _PATIENCE * step
        return bool((norms <= limit).all())
