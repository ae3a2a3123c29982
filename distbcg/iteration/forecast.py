"""How many iterations a Krylov space still needs, by the rate of the later half of its steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.runtime import Array

_FIRST, _EVERY = 8, 4


def is_due(steps: int) -> bool:
    return steps >= _FIRST and steps % _EVERY == 0


def iterations_left(gains: Sequence[Array], excess: Array) -> float:
    """From each step's gain in the squared error, and the factor by which each column is still off."""
    half, is_open = len(gains) // 2, excess > 1
    before, now = ((gains[k - 1] + gains[k])[: len(excess)][is_open] for k in (half, len(gains) - 1))
    rate = np.log(before / now) / (2 * (len(gains) - 1 - half))
    return float((np.log(excess[is_open]) / rate).max(initial=0)) if (rate > 0).all() else np.inf
