"""The matrix of values, put together as the batches of a plan are solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.memory import aligned_empty
from .._base.runtime import Array, PETSc
from .._base.small import EPS, adjoint
from ..blocks.block import Block
from ..iteration.consumer import Consumer, Solved
from ..methods.base import Work
from ..options import Options
from ..trust.residual import LinearProblem
from . import errors
from .measures import Measures, measure_b, measure_x
from .plan import Plan, Stage
from .sums import Reader, Summation

# Shares of the tolerance: for the errors of the solves, and for the rounding of a sum.
_SOLVES, _SUM = 0.8, 0.01
# The accuracy of a solve that only has to show sizes.
_ROUGH = 0.3
# Of the digits, for the narrower side. The last ones are slow to come where rounding is near.
_MOST_DIGITS = 0.8


class Assembly(Consumer):
    """It keeps the residuals B − AX, which serve as X itself would: cᴴx is formed while x is there."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self._plan, self._options, self._reader = plan, options, Reader(plan.left)
        self._forget()

    def _forget(self) -> None:
        shape = self._plan.left.width, self._plan.right.width
        self._value, self._rounding = np.zeros(shape, PETSc.ScalarType), np.full(shape, np.inf)
        #: Of each batch so far, by rows.
        self._residuals: list[Array] = []
        self._x = Measures.unknown(shape[1])
        self._y = self._x if self._plan.is_square else Measures.unknown(shape[0])
        #: For each y: the relative rounding of its sums, and with how many residuals they were formed.
        self._summed, self._met = np.zeros(shape[0]), np.zeros(shape[0], int)
        self._rtol, self._accuracy = self._options.rtol, _ROUGH

    def prepare(self, system: LinearProblem, work: Work) -> Options:
        ops, (stage, own) = system.ops, self._plan.locate(system.columns)
        if system.columns.start == 0:
            self._forget()
        if own.start == 0:
            self._rtol, self._accuracy = ops.agree(self._accuracies(stage))
        measure_b(system, work, (self._y if stage.is_left else self._x).of(own))
        if stage.is_left:
            system.B[ops.projector.dirichlet.eliminated] = 0  # y must not lift them: they meet an exact x
        if stage.side is self._plan.reader:
            for _ in range(2):  # the second time for the rounding of the first
                ops.projector.found.remove(Block(system.B))
        return replace(self._options, rtol=self._accuracy, atol=0.0)

    def _accuracies(self, stage: Stage) -> tuple[float, float]:
        """An rtol for the entries that meets atol too, and that for the solves of this stage."""
        plan, x, y, rtol = self._plan, self._x, self._y, self._rtol
        if not (stage.gives_x or stage.gives_y):
            return rtol, _ROUGH
        if stage.gives_x and self._options.atol:
            largest = [np.hypot(each.above, each.fixed).max() for each in (x, y)]
            rtol = max(rtol, float(self._options.atol / largest[0] / largest[1]))
        goal = _SOLVES * min(rtol, _ROUGH)
        if stage.gives_x and plan.keeps:
            # A digit costs less on the narrower side.
            share = min(plan.left.width / (plan.left.width + plan.right.width), _MOST_DIGITS)
            return rtol, goal**share
        if stage.gives_x:
            return rtol, goal if plan.is_square else goal / np.clip(_largest_ratio(y.above, y.size), 1, 1e3)
        return rtol, goal / np.clip(_largest_ratio(x.upper, x.size), goal / _ROUGH or 1, 1)

    def take(self, solved: Solved, work: Work) -> None:
        ops, (stage, own) = solved.system.ops, self._plan.locate(solved.system.columns)
        span, batch = slice(own.start, own.stop), (self._y if stage.is_left else self._x).of(own)
        R = measure_x(solved, work, self._rtol, self._options.product == "auto", batch)
        # By so much the magnitudes of a sum's terms may exceed what its tolerance is relative to.
        excess = 2 * _largest_ratio(batch.weight, batch.size)

        def summation(excess: float) -> Summation:
            return ops.agree(Summation(_SUM * self._rtol / max(excess, EPS), ops.size, ops.comm.size))

        with ops.profile.dense:
            if stage.gives_x:
                value, rounding = self._reader.read(solved.X, summation(excess))
                self._value[:, span], self._rounding[:, span] = ops.sum(value), ops.sum(rounding)
            if stage.gives_x and self._plan.keeps:
                self._residuals.append(aligned_empty(R.size, ops.dtype).reshape(R.shape))
                ops.kernels.copy(self._residuals[-1], R)
            if stage.gives_y:
                sums = summation(excess * _largest_ratio(self._x.residual, self._x.size))
                correction = ops.sum(sums.inner(solved.system.X.array, self._residuals))
                self._summed[span], self._met[span] = sums.rounding(), correction.shape[1]
                self._value[span, : correction.shape[1]] += correction

    def finish(self, rows: int) -> tuple[Array, Array, Array]:
        """Values, bounds on their errors, and tolerances, for an A of so many rows."""
        x, y, value = self._x, self._y, self._value
        is_corrected = np.arange(value.shape[1]) < self._met[:, None]
        error = np.where(is_corrected, errors.corrected(y, x, self._summed), errors.plain(y, x))
        error += self._rounding + errors.of_both(y, x, rows)
        error[~(np.isfinite(value) & (error < np.inf))] = np.inf
        if self._plan.is_square:
            stays = (error < error.T) | ((error == error.T) & np.tri(len(error), dtype=bool))
            value, error = np.where(stays, value, adjoint(value)), np.minimum(error, error.T)
            np.fill_diagonal(value, value.diagonal().real)
        tolerance = np.maximum(self._options.atol, self._options.rtol * np.outer(y.size, x.size))
        if self._plan.is_swapped:
            return adjoint(value), error.T, tolerance.T
        return value, error, tolerance


def _largest_ratio(above: Array, below: Array) -> float:
    """Zero columns, and those of which nothing is known, do not count."""
    ratios = above / below
    return float(ratios[np.isfinite(ratios)].max(initial=0))
