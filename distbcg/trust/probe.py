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
from ..blocks.space import Space
from ..bounds.node import FallingNode
from ..bounds.shifted import ShiftedResidual
from ..bounds.tracker import Reading, Tracker
from ..methods.base import Method, Work
from ..methods.dubrulle import DubrulleBCG
from ..reason import Failure, Reason
from .gauge import Gauge
from .reading import read


class Probe:
    """For one Krylov space, in whose last column it lives."""

    def __init__(self, space: Space, column: Block, risk: float, seed: int, number: int) -> None:
        """Collective. Probes with different numbers are independent; none depends on the ranks."""
        self._space, weight = space, space.diagonal_model()
        column.array[:, 0] = gaussian(space.matrix.numbers, PROBES - number, seed)
        column.array /= weight
        space.project(column)
        # For a complex v, one of ξ's two parts has a variance of at least a half.
        self._limit = risk * np.sqrt([np.pi / (4 if column.array.dtype.kind == "c" else 2)])
        self._gauges = [Gauge(space, None if space.pc.is_diagonal else weight) for _ in range(2)]
        self._shifted: ShiftedResidual | None = None

    def has_settled(self, method: Method, tracker: Tracker, step: int, urgent: bool) -> bool:
        """Collective. `urgent` says that the stop waits for nothing else."""
        node, at_zero, at_mu = tracker.node, *self._gauges
        assert isinstance(node, FallingNode)
        if not at_zero.is_under(method, method.Phi[:, -1:], self._limit, step, urgent):
            return False
        if self._shifted is None or self._shifted.mu != node.mu:
            self._shifted = ShiftedResidual(node.mu, node.Phi0[:, -1:], self._space.algebra)
        with self._space.profile.bounds:
            c = self._space.agree(self._shifted.at(node.pairs))
        return c is not None and at_mu.is_under(method, c, self._limit, step, urgent)

    def snapshot(self) -> Snapshot:
        """Its column is in the method's blocks, and the shifted residual follows from the tracker."""
        return {"gauges": [gauge.snapshot() for gauge in self._gauges]}

    def restore(self, saved: Snapshot) -> None:
        for gauge, its in zip(self._gauges, saved["gauges"], strict=True):
            gauge.restore(its)


def probe_alone(
    space: Space, risk: float, seed: int, number: int, budget: int
) -> Task[tuple[float | Reason, int]]:
    """A guarded μ or the reason why there is none, and the steps taken.

    Rounding can break a block down where it does not harm one column. So this decides whether A or M is
    to blame.
    """
    work = Work.loose(space, 1)
    probe, steps = Probe(space, work.R, risk, seed, number), 0
    tracker = Tracker(FallingNode(None, space.algebra), space.algebra)
    try:
        method = DubrulleBCG(space, work, Iterate.nowhere(work.U), space.matrix.is_readable)
        for steps in range(budget):
            reading = yield from read(space, method, tracker)
            assert isinstance(reading, Reading) and reading.mu is not None
            if probe.has_settled(method, tracker, steps, True):
                return reading.mu, steps
            yield from method.advance()
    except Failure as failure:
        return (Reason.SINGULAR if failure.reason is Reason.BREAKDOWN else failure.reason), steps
    return Reason.ITERATION_LIMIT, steps
