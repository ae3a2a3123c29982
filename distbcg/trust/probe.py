"""The probe: a random column that keeps a solve going until it has met the lowest eigenvalue."""

from __future__ import annotations

import numpy as np

from .._base.random import PROBE, gaussian
from ..blocks.space import Space
from ..methods.base import Work


def add_probe(space: Space, column: Work) -> None:
    """A Gaussian column that has about equal parts along all eigenvectors of M⁻¹A."""
    R, _, T, _ = column.blocks
    R.array[:, 0] = gaussian(space.range, PROBE)
    R.array /= space.diagonal_model()
    space.precondition(R, T)
    (square,) = space.dots(R, T)
    if 0 < square < np.inf:
        R.array *= np.sqrt(space.size / square)
