"""Whether DR-BCG runs with one reduction an iteration or with two."""

from __future__ import annotations

import math
from typing import NamedTuple

#: Seconds for each level of a reduction's tree, and bytes a second: a fast network, which favours two.
LATENCY, BANDWIDTH = 3e-6, 1e10


class Overhead(NamedTuple):
    """What the form with one reduction adds to an iteration."""

    row_seconds: float
    serial_seconds: float
    reduction_bytes: float


def overhead(group: int, columns: int) -> Overhead:
    """For a batch of so many columns, in groups of that size. Nominal: a measured one would vary by run."""
    return Overhead(
        row_seconds=columns * (1.3e-9 + 0.17e-9 * group),
        serial_seconds=columns / group * (20e-6 + 0.1e-6 * group**2),
        reduction_bytes=2 * 8 * group * columns,
    )


def pays(ranks: int, rows: int, group: int, columns: int) -> bool:
    """Whether the reduction that is saved takes longer than the overhead on `rows` rows a rank."""
    extra = overhead(group, columns)
    saved = math.ceil(math.log2(ranks)) * (LATENCY - extra.reduction_bytes / BANDWIDTH)
    return saved > extra.serial_seconds + rows * extra.row_seconds
