"""The probe: a random column that keeps a solve going until an estimated μ is unlikely to be too large.

Draw b = D^½ g, with g standard normal and D any positive diagonal. For an eigenpair Av = λMv the residual
r(λ) of the system shifted by λ keeps its part along v: vᴴr(λ) = vᴴb = ‖v‖_D ξ with ξ standard normal. So
|ξ| ≤ ‖r(λ)‖ in the D⁻¹-norm, whatever M is. If that norm is under t for all λ from 0 to μ, an eigenvalue
there needs |ξ| ≤ t, whose chance is at most t√(2/π). For one column the norm is largest at λ = μ; in a
block both ends are tested.
"""

from __future__ import annotations

import numpy as np

from .._base.random import PROBES, gaussian
from .._base.snapshot import Snapshot
from ..blocks.block import Block, Iterate
from ..blocks.lockstep import Task
from ..blocks.operators import BlockOperators
from ..bounds.estimator import ErrorEstimator, IterateBounds
from ..bounds.node import FallingNode
from ..bounds.shifted import ShiftedResidual
from ..methods.base import Method, Work
from ..methods.dubrulle import DubrulleBCG
from ..reason import Failure, Reason
from .iterate_bounds import evaluate_bounds
from .weighted_norm import WeightedNormTest


class Probe:
    """For one Krylov space, in whose last column it lives."""

    def __init__(self, ops: BlockOperators, column: Block, risk: float, seed: int, number: int) -> None:
        """Collective. Probes with different numbers are independent; none depends on the ranks."""
        self._ops, weight = ops, ops.diagonal_model()
        column.array[:, 0] = gaussian(ops.matrix.numbers, PROBES - number, seed)
        column.array /= weight
        ops.projector.apply(column)
        # For a complex v, one of ξ's two parts has a variance of at least a half.
        self._limit = risk * np.sqrt([np.pi / (4 if column.array.dtype.kind == "c" else 2)])
        self._tests = [WeightedNormTest(ops, None if ops.pc.traits.is_diagonal else weight) for _ in range(2)]
        self._shifted: ShiftedResidual | None = None

    def has_settled(self, method: Method, estimator: ErrorEstimator, step: int, urgent: bool) -> bool:
        """Collective. `urgent` says that the stop waits for nothing else."""
        node, at_zero, at_mu = estimator.node, *self._tests
        assert isinstance(node, FallingNode)
        if not at_zero.is_under(method, method.Phi[:, -1:], self._limit, step, urgent):
            return False
        if self._shifted is None or self._shifted.mu != node.mu:
            self._shifted = ShiftedResidual(node.mu, node.Phi0[:, -1:], self._ops.algebra)
        with self._ops.profile.bounds:
            c = self._ops.agree(self._shifted.at(node.pairs))
        return c is not None and at_mu.is_under(method, c, self._limit, step, urgent)

    def snapshot(self) -> Snapshot:
        """Its column is in the method's blocks, and the shifted residual follows from the estimator."""
        return Snapshot(tests=[test.snapshot() for test in self._tests])

    def restore(self, saved: Snapshot) -> None:
        for test, its in zip(self._tests, saved.tests, strict=True):
            test.restore(its)


def probe_alone(
    ops: BlockOperators, risk: float, seed: int, number: int, budget: int
) -> Task[tuple[float | Reason, int]]:
    """A guarded μ or the reason why there is none, and the steps taken.

    Rounding can break a block down where it does not harm one column. So this decides whether A or M is
    to blame.
    """
    work = Work.loose(ops, 1)
    probe, steps = Probe(ops, work.R, risk, seed, number), 0
    estimator = ErrorEstimator(FallingNode(None, ops.algebra), ops.algebra)
    try:
        method = DubrulleBCG(ops, work, Iterate.nowhere(work.U), ops.matrix.is_readable)
        for steps in range(budget):
            bounds = yield from evaluate_bounds(ops, method, estimator)
            assert isinstance(bounds, IterateBounds) and bounds.mu is not None
            if probe.has_settled(method, estimator, steps, True):
                return bounds.mu, steps
            yield from method.advance()
    except Failure as failure:
        return (Reason.SINGULAR if failure.reason is Reason.BREAKDOWN else failure.reason), steps
    return Reason.ITERATION_LIMIT, steps
