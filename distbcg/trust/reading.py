"""The bounds of a method's current iterate, or why there are none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.small import EPS
from ..blocks.lockstep import Task
from ..blocks.space import Space
from ..bounds.node import FallingNode, FixedNode
from ..bounds.tracker import Flat, Reading, Tracker
from ..methods.base import Method
from ..reason import Failure, Reason

# A curvature within this share of the diagonal's may be the rounding of A's entries.
_ROUNDING = 1e3 * EPS


class Refuted(NamedTuple):
    """A Ritz value has turned up under μ. `node` has what is known now."""

    node: FixedNode | FallingNode | None


def read(space: Space, method: Method, tracker: Tracker) -> Task[Reading | Refuted]:
    step = yield from method.measure()
    with space.profile.bounds:
        reading = space.agree(tracker.push(step))
    if isinstance(reading, Reading):
        return reading
    if not method.reliable:
        raise Failure(Reason.BREAKDOWN)
    if isinstance(reading, Flat):
        raise Failure(_diagnose(space, method, reading))
    if isinstance(reading, Reason):
        raise Failure(reading)
    return Refuted(tracker.node)


def _diagnose(space: Space, method: Method, flat: Flat) -> Reason:
    """SᴴAS carries the rounding of all its columns, so only a direction's own product shows A indefinite."""
    directions, diagonal = method.directions, space.matrix.diagonal
    if directions is None or diagonal is None or not flat.seems_negative:
        return Reason.INDEFINITE_MATRIX if flat.seems_negative else Reason.SINGULAR
    s, image = space.loose_block(1), space.loose_block(1)
    s.add(directions, flat.combination)
    space.multiply(s, image)
    curvature, size = space.sum(np.r_[space.local_dots(s, image), diagonal @ np.abs(s.array) ** 2])
    return Reason.INDEFINITE_MATRIX if curvature < -_ROUNDING * size else Reason.SINGULAR
