"""A group of columns from guess to outcome: its Krylov spaces, restarts and failures."""

from __future__ import annotations

import numpy as np

from ._random import PROBE, gaussian
from ._runtime import Array
from ._small import EPS, hermitian_part
from .blocks.block import Iterate
from .blocks.lockstep import Interrupted, Task
from .board import Board
from .bounds.coefficients import Coefficients
from .bounds.ledger import Ledger
from .bounds.mu import EstimatedMu, GivenMu
from .bounds.radau import Step
from .bounds.tracker import Reading, Tracker
from .methods.base import Method, Work
from .methods.bcg import BCG, inverse_r
from .methods.dubrulle import DubrulleBCG
from .methods.lanczos import LanczosSolve
from .options import Options
from .reason import Failure, Reason
from .residual import System
from .run import EstimateFell, Run, Verdict, verdict_of
from .stopping import Stopping

# After these the matrix and the preconditioner are still to be trusted, and so are the bounds.
_BENIGN = (Reason.ITERATION_LIMIT, Reason.TIME_LIMIT, Reason.STOPPED, Reason.MEMORY_LIMIT, Reason.BREAKDOWN)


class Group:
    def __init__(
        self, columns: range, system: System, options: Options, board: Board, has_guess: bool
    ) -> None:
        self.columns, self.system, self.options, self.board = columns, system, options, board
        self.space = system.space
        self.ledger = Ledger(len(columns))
        self.iterations = self.check_iterations = self.basis_bytes = 0
        self.reasons: list[Reason] = []
        self.mu: float | None = None
        self.settled = self.reliable = True
        #: The smallest Ritz value since μ was disproved.
        self.ritz_value = np.inf
        self._seeks_ritz_value = False
        self._x_is_zero = not has_guess
        self._kept: tuple[list[Step], Array, Array] | None = None
        self._method: Method | None = None

    def solve(self, work: Work, mu: float | str | None) -> Task[None]:
        """Iterate to an outcome. A column of `work` beyond the group's own is for the probe."""
        self.mu, estimate = (mu if isinstance(mu, float) else None), mu == "auto"
        best = np.full(len(self.columns), np.inf)
        while True:
            source = (
                EstimatedMu(self.mu or np.inf) if estimate else None if self.mu is None else GivenMu(self.mu)
            )
            try:
                verdict, reason, stopping = yield from self._run(work, Tracker(source, self._keeps_steps()))
            except EstimateFell:
                self.ledger.distrust_mu()
                continue
            measure = (verdict.upper if stopping.on_error else verdict.residual) * self.system.scale
            # From the true residual, a second run corrects what rounding has added up in the first.
            within_reach = (stopping.tolerance > 4 * EPS * stopping.size) | stopping.started_far_off()
            promising = ~verdict.passed & within_reach & (measure < best / 2)
            if reason is not None or not promising.any():
                return self._finish(verdict, reason or Reason.ATTAINABLE_ACCURACY, stopping)
            best, work = np.minimum(best, measure), work.columns(0, len(self.columns))

    def _keeps_steps(self) -> bool:
        return self.options.keep_coefficients and self._kept is None

    def _run(self, work: Work, tracker: Tracker) -> Task[tuple[Verdict, Reason | None, Stopping]]:
        system, first, run = self.system, self.iterations, None
        b_norm, energy = system.start(work, self._x_is_zero)
        self._x_is_zero = False
        probe = work.R.width > system.m
        stopping = Stopping(self.options, system.scale, b_norm, energy, probe)
        if tracker.steps is not None:
            self._kept = tracker.steps, system.scale, self._known_form(work)

        def show(reading: Reading) -> None:
            assert run is not None
            rows = np.array([reading.lower, reading.upper, reading.residual])[:, : system.m]
            self._post(first + run.steps, rows, stopping, reading.mu)

        try:
            if self.board.defect is not None:
                raise Failure(self.board.defect)
            if probe:
                self._add_probe(work)
            self._method = self._start_method(work)
            run = Run(system, work, self._method, tracker, stopping)
            verdict = yield from run.iterate(lambda steps: self.board.limit(first + steps), show)
            return verdict, self.board.stop, stopping
        except (Failure, Interrupted) as ending:
            reason = ending.reason if isinstance(ending, Failure) else self.board.stop or Reason.STOPPED
            self.flush()
            if system.discard_overflow() and reason in _BENIGN:
                reason = Reason.NON_FINITE
            return self._after_failure(reason, run, work, stopping), reason, stopping
        finally:
            self._record(run, tracker, first)

    def _known_form(self, work: Work) -> Array:
        """BᴴA⁻¹B less the error matrix of the guess: X_0ᴴ(B + R_0)."""
        R, _, _, U = work.columns(0, self.system.m)
        self.system.load(U)
        U.array += R.array * self.system.scale
        return hermitian_part(self.space.inner(self.system.X, U))

    def _add_probe(self, work: Work) -> None:
        """A Gaussian column that has about equal parts along all eigenvectors of M⁻¹A."""
        space = self.space
        R, _, T, _ = work.columns(self.system.m, self.system.m + 1)
        R.array[:, 0] = gaussian(space.range, PROBE)
        R.array /= space.diagonal_model()
        space.precondition(R, T)
        (square,) = space.dots(R, T)
        if 0 < square < np.inf:
            R.array *= np.sqrt(space.size / square)

    def _start_method(self, work: Work) -> Method:
        options, X = self.options, Iterate(self.system.X, self.system.scale)
        if options.method == "dr-bcg":
            return DubrulleBCG(self.space, work, X)
        if options.method == "lanczos":
            return LanczosSolve(self.space, work, X, self.board.basis_blocks)
        return BCG(self.space, work, X, (options.sigma or inverse_r) if options.method == "ol-bcg" else None)

    def _after_failure(self, reason: Reason, run: Run | None, work: Work, stopping: Stopping) -> Verdict:
        if reason in _BENIGN and run is not None and run.is_current:
            return run.judge()
        check = self.system.check(work, None)
        stopping.energy = check.energy
        whole, nothing = check.gap + check.gap_noise, np.zeros(self.system.m)
        mu = run.reading.mu if run and run.reading else self.mu
        exact = (check.residual == 0) & (check.residual_noise == 0)
        if reason not in _BENIGN:
            self.ledger.distrust_mu()
            return Verdict(nothing, np.where(exact, 0, np.inf), check.residual, exact)
        upper = np.where(exact, 0, np.inf) if mu is None else whole / np.sqrt(mu)
        if run is None or run.reading is None:
            return verdict_of(stopping, nothing, upper, check)
        checked = run.judge()
        return verdict_of(stopping, checked.lower, np.minimum(upper, checked.upper), check)

    def _record(self, run: Run | None, tracker: Tracker, first: int) -> None:
        """Not collective: it also runs when another group's exception ends this one."""
        self.flush()
        if isinstance(self._method, LanczosSolve):
            self.basis_bytes = max(self.basis_bytes, sum(block.array.nbytes for block in self._method.basis))
        self._method = None
        if run is not None:
            self.reliable &= run.method.reliable
            self.iterations = first + run.steps
            self.check_iterations += run.check_steps
        with self.space.profile.bounds:
            self.ledger.add(
                first, tracker, self.system.scale, self.options.delay, run.gap_error if run else 0.0
            )
        if isinstance(tracker.source, EstimatedMu) and tracker.source.pairs:
            self.mu = tracker.source.mu
            if self._seeks_ritz_value:
                self.ritz_value = min(self.ritz_value, tracker.source.smallest_ritz_value())

    def _finish(self, verdict: Verdict, reason: Reason, stopping: Stopping) -> None:
        self.reasons = [Reason.CONVERGED if passed else reason for passed in verdict.passed]
        self.settled = stopping.settled
        if reason not in (*_BENIGN, Reason.ATTAINABLE_ACCURACY):
            self.ledger.distrust_mu()
        self._post(self.iterations, np.array(verdict[:3]), stopping, self.mu)

    def _post(self, iteration: int, rows: Array, stopping: Stopping, mu: float | None) -> None:
        self.board.post(
            self.columns, iteration, np.vstack([rows, stopping.tolerance]) * self.system.scale, mu
        )

    def flush(self) -> None:
        if self._method is not None:
            self._method.flush()

    def doubt_mu(self) -> None:
        """The given μ has been disproved, here or in another group."""
        self.ledger.distrust_mu()
        self._seeks_ritz_value = True

    def coefficients(self, mu: float | None) -> Coefficients | None:
        return Coefficients(*self._kept, mu) if self._kept and self._kept[0] else None
