"""The bounds of a method's current iterate, or why there are none."""

from __future__ import annotations

import numpy as np

from .._base.small import EPS
from ..blocks.lockstep import Task
from ..blocks.operators import BlockOperators
from ..bounds.estimator import ErrorEstimator, IterateBounds, NonpositiveCurvature, RitzBelowMu
from ..methods.base import Method
from ..reason import Failure, Reason

# A curvature within this share of the diagonal's may be the rounding of A's entries.
_ROUNDING = 1e3 * EPS


def evaluate_bounds(
    ops: BlockOperators, method: Method, estimator: ErrorEstimator
) -> Task[IterateBounds | RitzBelowMu]:
    step = yield from method.measure()
    with ops.profile.bounds:
        bounds = ops.agree(estimator.push(step))
    if isinstance(bounds, IterateBounds):
        return bounds
    if not method.reliable:
        raise Failure(Reason.BREAKDOWN)
    if isinstance(bounds, NonpositiveCurvature):
        raise Failure(_diagnose(ops, method, bounds))
    if isinstance(bounds, Reason):
        raise Failure(bounds)
    return bounds


def _diagnose(ops: BlockOperators, method: Method, flat: NonpositiveCurvature) -> Reason:
    """SᴴAS carries the rounding of all its columns, so only a direction's own product shows A indefinite."""
    directions, diagonal = method.directions, ops.matrix.diagonal
    if directions is None or diagonal is None or not flat.seems_negative:
        return Reason.INDEFINITE_MATRIX if flat.seems_negative else Reason.SINGULAR
    s, image = ops.loose_block(1), ops.loose_block(1)
    s.add(directions, flat.combination)
    ops.multiply(s, image)
    curvature, size = ops.sum(np.r_[ops.local_dots(s, image), diagonal @ np.abs(s.array) ** 2])
    return Reason.INDEFINITE_MATRIX if curvature < -_ROUNDING * size else Reason.SINGULAR
