"""Random columns that depend on the global row alone, hence not on ranks, layout or NumPy's version."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .runtime import Array

# Negative streams are the solver's own, so no column of a user's random B repeats them.
TEST_LEFT, TEST_RIGHT, SIGNS = -2, -3, -4
COMPLETION, PROBES = -5, -(2**62)  # and below

#: Global rows: a range, or their numbers.
Rows = tuple[int, int] | Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def numbers(rows: Rows) -> Array:
    return np.arange(*rows) if isinstance(rows, tuple) else rows


def _mix(z: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def bits(rows: Rows, stream: int, seed: int = 0) -> Array:
    """64 random bits for each of the rows."""
    key = _mix(_mix(np.array([seed % 2**64], np.uint64) + _GOLDEN) + np.uint64(stream % 2**64))
    return _mix(key + numbers(rows).astype(np.uint64) * _GOLDEN)


def uniform(rows: Rows, stream: int, seed: int = 0) -> Array:
    """Uniform on (0, 1)."""
    return ((bits(rows, stream, seed) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def gaussian(rows: Rows, stream: int, seed: int = 0) -> Array:
    return ndtri(uniform(rows, stream, seed))
