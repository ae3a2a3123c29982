"""When a group of columns may stop."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from ..bounds.tracker import Reading
from ..options import Options

# The probe starts with M⁻¹-norm √n, so about 1 along each eigenvector, and CG cannot shrink that part
# before a Ritz value is near its eigenvalue. This is about the chance that the lowest one stays hidden.
PROBE_TOLERANCE = 1e-3
# No iterate is better than this, relative to the solution or to the error it started from.
_FLOOR = 8 * EPS


class Stopping:
    """The rule for one Krylov space. All norms are in the scaled units of its columns."""

    def __init__(self, options: Options, scale: Array, b_norm: Array, energy: Array, probe: bool) -> None:
        self.on_error = options.stop == "error"
        self._rtol, self._b_norm = options.rtol, b_norm
        with np.errstate(over="ignore"):
            self._atol = options.atol / scale
        #: ‖x‖²_A less the squared error of the iterate: a lower bound on ‖x‖²_A, whatever the guess was.
        self.energy = energy
        self.settled = not probe or not b_norm.any()
        #: The share of the tolerance that the recurrences may use; the rest is left for rounding.
        self._share = 1.0
        self._m = len(scale)
        self._next: Array = np.zeros(self._m)
        self._travelled: Array = np.zeros(self._m)

    def observe(self, reading: Reading) -> None:
        self.energy = self.energy + self._next
        self._next = reading.lower[: self._m] ** 2
        if self.on_error:
            self._travelled += self._next
        else:
            self._travelled = np.maximum(self._travelled, reading.residual[: self._m] ** 2)
        self.settled = self.settled or bool(reading.natural[-1] < PROBE_TOLERANCE)

    @property
    def size(self) -> Array:
        """What rtol is relative to."""
        return np.sqrt(np.maximum(self.energy, 0)) if self.on_error else self._b_norm

    @property
    def tolerance(self) -> Array:
        return np.maximum(self._atol, self._rtol * self.size)

    def reached(self, reading: Reading) -> bool:
        """Whether, by the recurrences, every column passes or can get no better."""
        measure = (reading.upper if self.on_error else reading.residual)[: self._m]
        floor = _FLOOR * np.maximum(self.size, np.sqrt(self._travelled))
        return self.settled and bool((measure <= np.maximum(self._share * self.tolerance, floor)).all())

    def leave_room(self) -> None:
        """The check at exit has found rounding errors that matter."""
        self._share = 0.5

    def started_far_off(self) -> Array:
        """Columns whose rounding errors come from a bad guess, and would be smaller in a second run."""
        return np.sqrt(self._travelled) > 100 * self.size
