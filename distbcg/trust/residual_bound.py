"""An error bound that needs no μ, and so no probe.

Unless A is singular to working precision, A ≥ (ε/16)·D for its diagonal D, and an error is at most
‖r‖_{D⁻¹}/√(ε/16). Where entries cannot be read, M times the largest Ritz value stands for D.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.operators import BlockOperators
from ..bounds.estimator import ErrorEstimator
from ..methods.base import Method
from . import noise
from .residual import ResidualGap
from .weighted_norm import WeightedNormTest

LOWEST = EPS / 16


class ResidualBound:
    def __init__(self, ops: BlockOperators) -> None:
        self._ops = ops
        self._weight = ops.diagonal_weight if ops.matrix.is_readable else None
        self._test = WeightedNormTest(ops, self._weight)

    @property
    def can_sharpen(self) -> bool:
        """Whether the true residual is accurate enough for a quadrature."""
        return self._weight is not None

    def _root(self, estimator: ErrorEstimator) -> float:
        return float(np.sqrt(LOWEST * (1 if self.can_sharpen else self._ops.agree(estimator.largest))))

    def is_within(self, method: Method, estimator: ErrorEstimator, limit: Array, step: int) -> bool:
        """Collective. By the recurrences."""
        return self._test.is_under(
            method, method.Phi[:, : len(limit)], limit * self._root(estimator), step, True
        )

    def errors(self, R: Block, check: ResidualGap, estimator: ErrorEstimator) -> Array:
        """Collective. For the true residual R and its check."""
        if self._weight is None:
            return (check.gap + check.gap_noise) / self._root(estimator)
        norms = self._ops.weighted_norms(self._weight, R, None)
        return noise.finite_or_infinite(norms) / self._root(estimator)

    def tail(self, method: Method) -> Array:
        """Collective. For the residual that a method holds."""
        assert self._weight is not None
        return self._ops.weighted_norms(self._weight, *method.residuals(method.Phi)) / np.sqrt(LOWEST)
