"""A last step that moves only X. M⁻¹ is then applied once, to the true residual r, and not twice.

With z = M⁻¹r, the error lies between rᴴz/‖z‖_A and √(rᴴz/μ), whatever the recurrences hold. Where each step
gains much, Gauss and Gauss-Radau are hardly sharper. If anything is amiss, X moves back for a regular step.

Under our multigrid M ≥ A, so √(rᴴz) is a lower bound that is nearly as sharp, and half a cycle gives it.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS, column_dots
from ..blocks.lockstep import Sum, Task
from ..bounds.estimator import ErrorEstimator, IterateBounds
from ..bounds.node import RUNG
from ..methods.base import Descent, Method, Work
from .residual import LinearProblem
from .stopping import Stopping
from .verification import VerifiedBounds, verified_bounds

# The most of an error that a step may leave, and the most by which the upper bound may exceed Gauss-Radau's.
_FAST, _BLUNTER = 0.5, 1.15
# On a forecast. A residual shows its miss before a costly M⁻¹ is applied, but an error bound only after.
_HOPE, _CAUTION = 2.0, 1.1
_ROUNDING, _SINGLE, _UNDERFLOW = 1e-8, 1e-6, 1e-290


class LastStep:
    """For one Krylov space, once any probe has settled. Methods are collective."""

    def __init__(
        self,
        system: LinearProblem,
        work: Work,
        stopping: Stopping,
        estimator: ErrorEstimator,
        is_guarded: bool,
    ) -> None:
        """μ `is_guarded` if a probe has tested it, or will have."""
        self._is_guarded = is_guarded
        self._system, self._work = system, work.columns(0, system.m)
        self._stopping, self._estimator = stopping, estimator

    def is_promising(self, method: Method, bounds: IterateBounds) -> bool:
        """Whether the next iterate should pass, if the step to it gains as much as the last."""
        system, stopping, m = self._system, self._stopping, self._system.m
        if not system.is_precise:
            return False
        squares = column_dots(method.Phi, method.Phi)[:m]
        upper, gain = np.sqrt(squares / (bounds.mu or np.inf)), self._gain(squares)
        hope = 1 if system.ops.cheap_pc else _HOPE
        forecast = gain * (_CAUTION * upper if stopping.on_error else bounds.residual[:m] / hope)
        is_apt = gain.max() <= _FAST and (upper <= _BLUNTER * bounds.upper[:m]).all()
        return system.ops.agree(bool(is_apt and stopping.will_pass(forecast)))

    def _gain(self, squares: Array) -> Array:
        """The share of each column's error that the last step has left. At first, how far M is from A."""
        gauss, m = self._estimator.gauss, len(squares)
        if len(gauss) == 1:
            return np.abs(gauss[0][:m] - squares) / np.where(squares > 0, squares, 1)
        return np.sqrt(gauss[-1][:m] / np.where(gauss[-2][:m] > 0, gauss[-2][:m], 1))

    def take(self, method: Method, bounds: IterateBounds) -> Task[VerifiedBounds | None]:
        """A verdict that passes, on the next iterate. Or None, with all as it was."""
        yield Sum(np.zeros((1, 1)))  # a monitor sees the present iterate, and may stop at it
        energy = self._stopping.energy.copy()
        method.update_solution(1)
        if (verified := self._verify(method, bounds)) is None:
            method.update_solution(-1)
            self._stopping.correct(energy)
            yield from method.measure()  # the residual has overwritten T
        return verified

    def _verify(self, method: Method, bounds: IterateBounds) -> VerifiedBounds | None:
        ops, stopping = self._system.ops, self._stopping
        check = self._system.look(self._work, np.zeros(self._system.m))
        stopping.correct(check.energy)
        if not (stopping.on_error or (check.free_residual <= stopping.tolerance).all()):
            return None
        least = bounds.mu or bounds.rayleigh / RUNG**2
        squares, lower = self._lower_bounds(method, least, check.free_residual)
        is_measured = (squares > _UNDERFLOW) | ((squares == 0) & (check.free_residual == 0))
        if lower is None or not ops.agree(bool(is_measured.all())):
            return None
        check = check.with_gap(np.sqrt(squares))
        lower = np.maximum(lower - check.gap_noise / np.sqrt(least), 0)
        upper = (1 + _ROUNDING + ops.pc.traits.noise) * (check.gap + check.gap_noise) / np.sqrt(least)
        if bounds.mu is None:
            upper = np.where(upper > 0, np.inf, 0)
        verified = ops.agree(verified_bounds(lower, upper, check, stopping))
        if not verified.passed.all():
            return None
        self._estimator.close(lower, upper, check.residual)
        return verified

    def _lower_bounds(self, method: Method, mu: float, norms: Array) -> tuple[Array, Array | None]:
        """rᴴz, and the bounds unless z casts doubt on μ."""
        ops, R, scratch = self._system.ops, self._work.T, self._work.U
        if ops.eigenvalue_bound < np.inf and self._is_guarded:
            squares = ops.natural_squares(R, scratch, None if ops.projector.dirichlet else norms)
            return squares, np.sqrt(squares / ops.eigenvalue_bound)
        descent = method.descent(R, scratch)
        is_sound = ops.agree(self._lies_above(descent, mu, method))
        return descent.overlap.diagonal().real, _part_along(
            descent, ops.pc.traits.noise > 0
        ) if is_sound else None

    def _lies_above(self, descent: Descent, mu: float, method: Method) -> bool:
        """Whether Z's Rayleigh quotients are so large that a regular step would not have doubted μ.

        Making Z conjugate to the last directions takes about Ψ²Δ off them.
        """
        overlap, curvature, size = descent
        squares, before = overlap.diagonal().real, column_dots(method.Phi, method.Phi)[: len(size)]
        shift = RUNG * mu + self._estimator.largest * (squares.sum() / (before.sum() or 1))
        unit = np.where(squares > 0, squares, 1) ** -0.5
        excess = unit[:, None] * (curvature - shift * overlap) * unit
        rounding = (_ROUNDING + self._system.ops.pc.traits.noise) * self._estimator.largest
        if not np.isfinite(excess).all():
            return False
        return bool((np.linalg.eigvalsh(excess)[0] if len(excess) > 1 else excess[0, 0].real) > -rounding)


def _part_along(descent: Descent, is_single: bool) -> Array:
    """rᴴz/‖z‖_A, less its rounding. That of rᴴz grows with ‖z‖_D, and that of zᴴAz with the square."""
    squares = descent.overlap.diagonal().real
    curvature = np.where(squares > 0, descent.curvature.diagonal().real, 1)
    softness = descent.size / curvature
    rounding = _ROUNDING + is_single * _SINGLE * np.sqrt(softness) + 4 * EPS * softness
    return np.maximum(1 - rounding, 0) * squares / np.sqrt(curvature)
