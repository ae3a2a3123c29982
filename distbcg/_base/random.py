"""Random columns that depend on the global row alone, hence not on ranks, layout or NumPy's version."""

from __future__ import annotations

import numpy as np

from .dispatch import Algebra
from .runtime import Array

# Negative streams are the solver's own, so no column of a user's random B repeats them.
TEST_LEFT, TEST_RIGHT, SIGNS = -2, -3, -4
COMPLETION, PROBES = -5, -(2**62)  # and below

#: Global rows: a range, or their numbers.
Rows = tuple[int, int] | Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_IN_CACHE = 1 << 15  # rows


def numbers(rows: Rows) -> Array:
    return np.arange(*rows) if isinstance(rows, tuple) else rows


def mix(z: Array) -> Array:
    """The output function of the SplitMix64 generator. Fresh memory would cost more than its arithmetic."""
    shifted = z >> np.uint64(30)
    z = z ^ shifted
    for factor, shift in ((0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        z *= np.uint64(factor)
        z ^= np.right_shift(z, np.uint64(shift), out=shifted)
    return z


def _keys(streams: Array, seed: int) -> Array:
    return mix(mix(np.array([seed % 2**64], np.uint64) + _GOLDEN) + streams)


def _bits(rows: Rows, streams: Array, seed: int) -> Array:
    """A row of results for each stream."""
    return mix(_keys(streams, seed)[:, None] + numbers(rows).astype(np.uint64) * _GOLDEN)


def bits(rows: Rows, stream: int, seed: int = 0) -> Array:
    """64 random bits for each of the rows."""
    return _bits(rows, np.array([stream % 2**64], np.uint64), seed)[0]


def _fractions(words: Array) -> Array:
    return ((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def fill_fractions(key: int, rows: Array, result: Array) -> None:
    """It has a compiled twin."""
    for first in range(0, len(rows), _IN_CACHE):
        span = slice(first, first + _IN_CACHE)
        result[span] = _fractions(mix(np.uint64(key) + rows[span].astype(np.uint64) * _GOLDEN))


def uniform(rows: Rows, stream: int, seed: int = 0) -> Array:
    """Uniform on (0, 1)."""
    key, rows = (
        int(_keys(np.array([stream % 2**64], np.uint64), seed)[0]),
        np.ascontiguousarray(numbers(rows), np.int64),
    )
    Algebra(True).select(fill_fractions)(key, rows, result := np.empty(len(rows)))
    return result


def fill_uniform(block: Array, rows: Rows, seed: int = 0, start: int = 0) -> None:
    """Column j becomes `uniform(rows, start + j, seed)`. Short columns are made many at a time."""
    width = 2**16 // (len(block) + 1) + 1
    for first in range(0, block.shape[1], width):
        streams = np.arange(start + first, start + min(first + width, block.shape[1]), dtype=np.uint64)
        block[:, first : first + width] = _fractions(_bits(rows, streams, seed)).T


def gaussian(rows: Rows, stream: int, seed: int = 0) -> Array:
    from scipy.special import ndtri  # slow to import, and only the probe needs it

    return ndtri(uniform(rows, stream, seed))
