"""When a group of columns may stop."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..bounds.tracker import Reading
from ..options import Options
from .residual import Start

# No iterate is better than this, relative to the solution or to the error it started from.
_FLOOR = 8 * EPS
# The share of b along a null space that is taken for rounding: rtol, within these limits.
_INCONSISTENCY = 1e-12, 1e-6


class Stopping:
    """The rule for one Krylov space. All norms are in the scaled units of its columns."""

    def __init__(self, options: Options, start: Start) -> None:
        self.on_error = options.stop == "error"
        self._rtol, self._b_norm = options.rtol, start.b_norm
        with np.errstate(over="ignore"):
            self._atol = options.atol / start.scale
        #: ‖x‖²_A less the squared error of the iterate: a lower bound on ‖x‖²_A, whatever the guess was.
        self._first_energy = self._energy = start.energy
        self.is_consistent = bool((start.inconsistency <= np.clip(options.rtol, *_INCONSISTENCY)).all())
        #: The share of the tolerance that the recurrences may use; the rest is left for rounding.
        self._share = 1.0
        self._m = len(start.scale)
        self._next: Array = np.zeros(self._m)
        self._travelled: Array = np.zeros(self._m)

    def observe(self, reading: Reading) -> None:
        self._energy = self._energy + self._next
        self._next = reading.lower[: self._m] ** 2
        if self.on_error:
            self._travelled += self._next
        else:
            self._travelled = np.maximum(self._travelled, reading.residual[: self._m] ** 2)

    def correct(self, energy: Array) -> None:
        """The check at exit has measured the energy."""
        self._energy = energy

    @property
    def energy(self) -> Array:
        return self._energy

    def has_gained(self) -> bool:
        """After `correct`: whether every column is, beyond doubt, better than at the start."""
        return bool((self._energy - self._first_energy >= 1e-6 * np.abs(self._energy)).all())

    @property
    def size(self) -> Array:
        """What rtol is relative to."""
        return np.sqrt(np.maximum(self._energy, 0)) if self.on_error else self._b_norm

    @property
    def tolerance(self) -> Array:
        return np.maximum(self._atol, self._rtol * self.size)

    def reached(self, reading: Reading) -> bool:
        """Whether, by the recurrences, every column passes or can get no better."""
        measure = (reading.upper if self.on_error else reading.residual)[: self._m]
        floor = _FLOOR * np.maximum(self.size, np.sqrt(self._travelled))
        return bool((measure <= np.maximum(self._share * self.tolerance, floor)).all())

    def leave_room(self) -> None:
        """The check at exit has found rounding errors that matter."""
        self._share = 0.5

    def started_far_off(self) -> Array:
        """Columns whose rounding errors come from a bad guess, and would be smaller in a second run."""
        return np.sqrt(self._travelled) > 100 * self.size
