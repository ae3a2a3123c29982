"""The latest figures of all groups, the user's monitor, and the limits that stop a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from .._base.runtime import Array
from ..reason import Reason
from ..result import Progress
from .barrier import CheckpointBarrier

# For a wish to stop, and for the time being up.
_BALLOTS = {(wish, late): np.array([wish, late], float) for wish in (False, True) for late in (False, True)}


class ReadOnlyMonitor:
    """A monitor that neither keeps nor changes its `Progress`, and so needs no copy of the figures."""

    def __init__(self, monitor: Callable[[Progress], Any], pause: float = 0.0) -> None:
        """With a `pause` in seconds it misses iterates by this rank's clock, but not a batch's first."""
        self._monitor, self._pause = monitor, pause
        self.due = 0.0

    def __call__(self, progress: Progress) -> Any:
        self.due = perf_counter() + self._pause
        return self._monitor(progress)


def _no_iterate() -> None:
    pass


class Monitoring:
    """Each rank's wish to stop is a vote on the next reduction, so all ranks stop at one iterate."""

    def __init__(
        self,
        monitor: Callable[[Progress], Any] | None,
        asked_to_stop: Callable[[], bool],
        m: int,
        max_it: int,
        deadline: float,
    ) -> None:
        self._monitor, self._asked_to_stop = monitor, asked_to_stop
        self.max_it, self._deadline = max_it, deadline
        self._latest = np.array([[0], [np.inf], [np.inf], [0]]).repeat(m, axis=1)
        self._posted: dict[range, tuple[Iterable[Array], Array | float, float]] = {}
        #: For `pc="auto"`: `Chooser.gives_up` for the choice in use, and whether it has.
        self.gives_up: Callable[[int, float, int, int], bool] | None = None
        self.has_given_up = False
        #: Only where the state is saved.
        self.barrier: CheckpointBarrier | None = None
        #: Agreed by all ranks.
        self.stop: Reason | None = None
        #: This rank's alone, until the solve ends.
        self.error: BaseException | None = None
        self._monitor_said_stop = False
        self._mu: float | None = None
        self._risks = np.ones(m)
        self._columns = range(0)
        self._iterate: Callable[[], Any] = _no_iterate
        self._coefficients: Callable[[], Any] = _no_iterate
        self._iteration = self._shown = -1

    @contextmanager
    def batch(
        self, columns: range, iterate: Callable[[], Any], coefficients: Callable[[], Any], resumed: bool
    ) -> Iterator[None]:
        self._columns, self._iterate, self._coefficients = columns, iterate, coefficients
        self._iteration = self._shown = self._shown if resumed else -1
        try:
            yield
        finally:
            # They refer to the groups, and those to this: a cycle.
            self._iterate = self._coefficients = _no_iterate
            self._enter_posts()

    def post(
        self,
        columns: range,
        iteration: int,
        figures: Iterable[Array],
        mu: float | None,
        risk: float,
        scale: Array | float = 1.0,
    ) -> None:
        """The figures may have a probe's column too. They are only read when somebody looks."""
        self._posted[columns], self._mu = (figures, scale, risk), mu
        if iteration > self._iteration:
            self._iteration = iteration

    def _enter_posts(self) -> None:
        for columns, (figures, scale, risk) in self._posted.items():
            span, m = slice(columns.start, columns.stop), len(columns)
            self._latest[:, span], self._risks[span] = np.array([row[:m] for row in figures]) * scale, risk
        self._posted.clear()

    @property
    def latest(self) -> Array:
        """Lower bound, upper bound, residual norm and tolerance of each column."""
        self._enter_posts()
        return self._latest

    def show(self) -> None:
        """Call the monitor if there is a new iterate."""
        if self._monitor is None or self._iteration <= self._shown or self.error is not None:
            return
        is_first, self._shown = self._shown < 0, self._iteration
        read_only = self._monitor if isinstance(self._monitor, ReadOnlyMonitor) else None
        if read_only and not is_first and perf_counter() < read_only.due:
            return
        lower, upper, residual, tolerance = self.latest if read_only else self.latest.copy()
        risk = float(self._risks[self._columns.start : self._columns.stop].max())
        figures = lower, upper, residual, tolerance
        progress = Progress(
            self._shown, self._columns, *figures, self._mu, self._iterate, risk, self._coefficients
        )
        try:
            answer = self._monitor(progress)
        except BaseException as error:
            self.error = error
        else:
            # Only a truth value counts: `lambda p: log.write(...)` returns a number by accident.
            self._monitor_said_stop |= isinstance(answer, bool | np.bool_) and bool(answer)

    def vote(self) -> Array:
        self.show()
        wish = self._monitor_said_stop or self.error is not None or self._asked_to_stop()
        ballot = _BALLOTS[bool(wish), perf_counter() >= self._deadline]
        return ballot if self.barrier is None else np.append(ballot, self.barrier.saver.is_due())

    def count(self, votes: Array) -> Reason | None:
        if self.stop is None:
            wish, late, *checkpoint = votes.tolist()
            stop = Reason.STOPPED if wish else Reason.TIME_LIMIT if late else None
            self.stop = stop if self.barrier is None else self.barrier.decide(stop, any(checkpoint))
        return self.stop

    def forecast(self, iteration: int, left: float) -> None:
        """Collective. A group of the present batch seems to need so many more iterations."""
        assert self.gives_up is not None
        later = len(self._risks) - self._columns.stop
        self.has_given_up = self.has_given_up or self.gives_up(iteration, left, len(self._columns), later)
        if self.has_given_up and self.barrier:  # so that a job that is stopped now leaves the same choice
            self.barrier.limit = iteration

    def limit(self, iteration: int) -> Reason | None:
        return Reason.ITERATION_LIMIT if iteration >= self.max_it or self.has_given_up else self.stop
