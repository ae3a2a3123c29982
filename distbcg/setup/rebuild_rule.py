"""When a kept part of multigrid is too poor. It counts iterations, so that ranks and runs agree."""

from __future__ import annotations

import math

# The probe runs until it has gained about so many digits, whatever the tolerance.
_PROBE_DIGITS = 6


def digits(rtol: float, has_probe: bool) -> float:
    """About how many a solve has to gain."""
    return max(-math.log10(min(max(rtol, 1e-12), 0.1)), _PROBE_DIGITS * has_probe)


class RebuildRule:
    """For one set of interpolations, or one cycle. A step is all the solves with one A.

    Let e_j be the iterations that step j takes beyond those of the first, for the same digits, and F what it
    costs to make that part anew. That is due once e_j > (F + e_0 + … + e_j)/(j + 1): from there on the
    mean cost of a step rises.
    """

    def __init__(self) -> None:
        #: The iterations that the first step took for a digit.
        self.per_digit: float | None = None
        self._excess = [0.0]
        #: Whether a solve of this step has been counted. Without that nothing tells how good it is.
        self.has_counts = False

    @property
    def is_fresh(self) -> bool:
        """Whether it was made for the present A."""
        return self.steps == 0

    @property
    def steps(self) -> int:
        """Those for which it has been kept."""
        return len(self._excess) - 1

    def next_step(self) -> None:
        self._excess.append(0.0)
        self.has_counts = False

    def expected(self, digits: float) -> int:
        """The iterations that a new one would take."""
        return math.ceil((self.per_digit or 0) * digits)

    def note(self, iterations: int, digits: float) -> None:
        if not self.is_fresh:
            self._excess[-1] += max(0, iterations - self.expected(digits))
        elif iterations:  # a good guess says little
            self.per_digit = max(self.per_digit or 0, iterations / digits)
        self.has_counts = self.per_digit is not None

    def is_due(self, cost: float) -> bool:
        """`cost` is F."""
        return self._excess[-1] * len(self._excess) > cost + sum(self._excess)


class BackOff:
    """Where keeping fails at the first step, it is tried again after 4 steps, then after 16, and so on."""

    def __init__(self) -> None:
        self._pause = self._left = 0

    def note(self, steps: int) -> None:
        """A part has had to go after it was kept for so many steps."""
        if steps:
            self._pause = self._left = max(4, 4 * self._pause) if steps == 1 else 0

    def allows(self) -> bool:
        """Asked once a step."""
        self._left -= 1
        return self._left < 0
