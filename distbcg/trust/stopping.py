"""When a group of columns may stop."""

from __future__ import annotations

import numpy as np

from .._base.dispatch import Algebra
from .._base.runtime import Array
from .._base.small import EPS
from .._base.snapshot import Snapshot
from ..bounds.estimator import IterateBounds
from ..options import Options
from .residual import Start

# No iterate is better than this, relative to the solution or to the error it started from.
_FLOOR = 8 * EPS
# The share of b along a null space that is taken for rounding: rtol, within these limits.
_INCONSISTENCY = 1e-12, 1e-6
# The rows of a state: the energy, what the next step adds to it, and the squared distance covered so far.
_ENERGY, _NEXT, _TRAVELLED, _ATOL, _B_NORM = range(5)


def _size(state: Array, on_error: bool) -> Array:
    return np.sqrt(np.maximum(state[_ENERGY], 0)) if on_error else state[_B_NORM]


def _tolerance(state: Array, on_error: bool, rtol: float) -> Array:
    return np.maximum(state[_ATOL], rtol * _size(state, on_error))


def _has_reached(state: Array, measure: Array, on_error: bool, allowed: Array, floor: float) -> bool:
    attainable = floor * np.maximum(_size(state, on_error), np.sqrt(state[_TRAVELLED]))
    return bool((measure[: len(allowed)] <= np.maximum(allowed, attainable)).all())


def stopping_step(
    state: Array, lower: Array, measure: Array, on_error: bool, rtol: float, share: float, floor: float
) -> tuple[bool, Array]:
    """Moves the state on to the next iterate. Gives whether that may stop, and its tolerance."""
    energy, next_gain, travelled = state[_ENERGY], state[_NEXT], state[_TRAVELLED]
    energy += next_gain
    next_gain[:] = lower[: len(energy)] ** 2
    travelled[:] = travelled + next_gain if on_error else np.maximum(travelled, measure[: len(energy)] ** 2)
    tolerance = _tolerance(state, on_error, rtol)
    return _has_reached(state, measure, on_error, share * tolerance, floor), tolerance


class Stopping:
    """The rule for one Krylov space. All norms are in the scaled units of its columns."""

    def __init__(self, options: Options, start: Start, algebra: Algebra) -> None:
        self.on_error, self._rtol = options.stop == "error", options.rtol
        self.state = np.zeros((5, len(start.scale)))
        self.state[_ENERGY] = self._first_energy = start.energy
        self.state[_ATOL], self.state[_B_NORM] = options.atol / start.scale, start.b_norm
        self.tolerance = _tolerance(self.state, self.on_error, self._rtol)
        least, most = _INCONSISTENCY
        #: The share that is allowed, and the columns that exceed it.
        self.inconsistency = most if start.is_rounded else min(max(options.rtol, least), most)
        self.is_inconsistent = ~(start.inconsistency <= self.inconsistency)
        #: The share of the tolerance that the recurrences may use; the rest is left for rounding.
        self._share = 1.0
        self._step = algebra.select(stopping_step)

    def observe(self, bounds: IterateBounds) -> bool:
        """Move on to the next iterate, and tell whether it has `reached` the tolerance."""
        reached, self.tolerance = self._step(
            self.state, bounds.lower, self._measure(bounds), self.on_error, self._rtol, self._share, _FLOOR
        )
        return reached

    def _measure(self, bounds: IterateBounds) -> Array:
        return bounds.upper if self.on_error else bounds.residual

    def correct(self, energy: Array) -> None:
        """Verification has measured the energy."""
        self.state[_ENERGY] = energy
        self.tolerance = _tolerance(self.state, self.on_error, self._rtol)

    @property
    def energy(self) -> Array:
        """‖x‖²_A less the squared error of the iterate: a lower bound on ‖x‖²_A, whatever the guess was."""
        return self.state[_ENERGY]

    @property
    def b_norm(self) -> Array:
        return self.state[_B_NORM]

    def has_gained(self) -> bool:
        """After `correct`: whether every column is, beyond doubt, better than at the start."""
        return bool((self.energy - self._first_energy >= 1e-6 * np.abs(self.energy)).all())

    @property
    def size(self) -> Array:
        """What rtol is relative to."""
        return _size(self.state, self.on_error)

    def reached(self, bounds: IterateBounds) -> bool:
        """Whether, by the recurrences, every column passes or can get no better."""
        allowed = self._share * self.tolerance
        return _has_reached(self.state, self._measure(bounds), self.on_error, allowed, _FLOOR)

    def excess(self, bounds: IterateBounds) -> Array:
        """The factor by which each column is above what it can reach."""
        return self._measure(bounds)[: len(self.tolerance)] / np.maximum(self.tolerance, _FLOOR * self.size)

    def will_pass(self, measure: Array) -> bool:
        """Whether the next iterate would, with these upper bounds or residual norms."""
        state = self.state.copy()
        state[_ENERGY] += state[_NEXT]
        return bool((measure <= self._share * _tolerance(state, self.on_error, self._rtol)).all())

    def leave_room(self) -> None:
        """Verification has found rounding errors that matter."""
        self._share = 0.5

    def snapshot(self) -> Snapshot:
        """Without the tolerances, which are those of the job that goes on."""
        energy, gain, travelled, _, b_norm = self.state
        rows = Snapshot(energy=energy, next=gain, travelled=travelled, b_norm=b_norm)
        return rows.replace(first_energy=self._first_energy, share=self._share)

    def restore(self, saved: Snapshot) -> None:
        self.state[[_NEXT, _TRAVELLED, _B_NORM]] = saved.next, saved.travelled, saved.b_norm
        self._first_energy, self._share = saved.first_energy, saved.share
        self.correct(saved.energy)

    def is_within_reach(self) -> Array:
        """Columns whose tolerance rounding allows, or whose rounding errors come from a bad guess."""
        return (self.tolerance > 4 * EPS * self.size) | (np.sqrt(self.state[_TRAVELLED]) > 100 * self.size)
