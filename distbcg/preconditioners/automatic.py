"""`pc="auto"`: Jacobi, multigrid or a Cholesky factor, whichever should take the least time.

Each is dearer to set up than the one before, and surer. So it begins with the first that is likely to win,
and moves on once the iterations that are left, or those of later solves, would cost more than the next.
No clock is read, so all ranks and all runs decide alike.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np

from ..analysis import jacobi_trial
from ..analysis.analyze import Analysis
from .times import Times

_CHOICES = ("jacobi", "amg", "cholesky")
# The iterations that multigrid is expected to take: on a Laplacian or with known modes; on another scalar
# problem of second order; and else.
_SUITED, _OTHER_SCALAR, _UNSUITED = 15, 30, 60
_FOURTH_ORDER = 12  # entries in a row, in a plane
# Seconds by which the factor of an irregular structure, such as one of beams, is often overrated.
_OVERRATED = 0.2
# Jacobi is not even tried on a mesh if the constant has a smaller Rayleigh quotient over the diagonal.
_SOFT = 0.05
_TRIAL_STEPS, _TRIAL_GAIN, _WHOLE_GAIN = 12, 1e-3, 1e-9
# The iterations that are left count as these multiples of those taken, at least and at most. Early on CG is
# slower than it will be; and it can seem nearly done for long.
_LEAST_LEFT, _MOST_LEFT = 0.25, 4.0
# After a dozen steps on a mesh, a forecast is at most so many times too high: for a scalar, and a vector.
_PESSIMISM = 1.1, 7.0


class Experience(NamedTuple):
    """Of the solves with one A. It serves the next values of A too."""

    #: Those that each choice has taken, or was going to take.
    iterations: dict[str, float]
    columns: int = 0


class Chooser:
    """Methods are collective."""

    def __init__(self, analysis: Analysis, columns: int, in_all: int, before: Experience | None) -> None:
        """For solves of so many columns each, and in all."""
        self._analysis, self._matrix, self._times = analysis, analysis.matrix, Times(analysis)
        self._width, self._expected = columns, max(in_all, before.columns if before else 0)
        self.experience = Experience(dict(before.iterations) if before else {})
        self._failed: set[str] = set()
        #: The seconds of the solves under the present choice.
        self._spent = 0.0

    def first(self) -> str:
        if not self._matrix.is_readable:
            return "none" if self._matrix.diagonal is None else "jacobi"
        if self._iterations("jacobi") < np.inf and not self._is_beaten("jacobi", self._whole("jacobi")):
            return "jacobi"
        return self._strong()

    def after(self, name: str, has_failed: bool) -> str | None:
        """What to try when that one has failed, or is too slow."""
        self._spent = 0.0
        if has_failed:
            self._failed.add(name)
        if not self._matrix.is_readable:
            return "none" if has_failed and name != "none" else None
        if (stronger := self._stronger(name)) or not has_failed:
            return stronger
        return next((weaker for weaker in ("amg", "jacobi") if weaker not in self._failed), None)

    def gives_up(self, name: str, taken: int, left: float, columns: int, later: int) -> bool:
        """In a solve, whose present columns have taken so many iterations, and seem to have so many left."""
        if not self._matrix.is_readable:
            return False
        left, self._width, times = self._believed(taken, left), columns + later, self._times
        rest = times.solve(name, columns, left) + times.solve(name, later, taken + left)
        rest += (self._solves - 1) * times.solve(name, self._width, taken + left)
        if is_beaten := self._is_beaten(name, rest):
            self.experience.iterations[name] = taken + max(left, _MOST_LEFT * taken)
        return is_beaten

    def _believed(self, taken: int, left: float) -> float:
        analysis = self._analysis
        if not analysis.is_mesh:  # a few isolated eigenvalues make CG stall, and then go on as before
            return float(np.clip(left, _LEAST_LEFT * taken, taken))
        is_vector = self._matrix.has_modes or analysis.fields is not None
        surely = min(left / _PESSIMISM[is_vector], 2 * taken**2) * (taken >= _TRIAL_STEPS)
        return max(surely, float(np.clip(left, _LEAST_LEFT * taken, _MOST_LEFT * taken)))

    def note(self, name: str, columns: int, iterations: int) -> None:
        """A solve has converged."""
        self.experience = self.experience._replace(columns=self.experience.columns + columns)
        self.experience.iterations[name], self._width = iterations, columns
        self._spent += self._times.solve(name, columns, iterations) if self._matrix.is_readable else 0

    def is_due(self, name: str) -> bool:
        """Between solves: whether as many again would repay the next choice."""
        columns = self.experience.columns
        return (
            columns > self._width
            and self._spent > 0
            and self._is_beaten(name, self._spent, columns / self._width)
        )

    @property
    def _solves(self) -> float:
        """Those that are still expected, with the present one."""
        return max(1.0, (self._expected - self.experience.columns) / self._width)

    def _whole(self, name: str, solves: float | None = None) -> float:
        solve = self._times.solve(name, self._width, self._iterations(name))
        return self._times.set_up(name) + (solves or self._solves) * solve

    def _is_beaten(self, name: str, seconds: float, solves: float | None = None) -> bool:
        """Whether a later choice would take less, with its set-up."""
        later = [each for each in _CHOICES[_CHOICES.index(name) + 1 :] if each not in self._failed]
        least = self._times.least_for_a_factor((solves or self._solves) * self._width)
        may_win = (each for each in later if each != "cholesky" or least < seconds)
        return self._matrix.comm.bcast(any(self._whole(each, solves) < seconds for each in may_win))

    def _stronger(self, name: str) -> str | None:
        if name == "jacobi" and "amg" not in self._failed:
            return self._strong()
        return (
            "cholesky" if "cholesky" not in self._failed and self._times.set_up("cholesky") < np.inf else None
        )

    def _strong(self) -> str:
        """A factor also wins if it is a little slower: should multigrid disappoint, its time is lost."""
        is_in_doubt = self._iterations("amg") > _SUITED or self._matrix.has_modes
        lost = is_in_doubt * (self._times.set_up("amg") + self._whole("amg") / (1 + _MOST_LEFT))
        lost += _OVERRATED * (self._iterations("amg") >= _UNSUITED and self._analysis.is_scaled)
        return "cholesky" if self._is_beaten("amg", self._whole("amg") + lost) else "amg"

    def _iterations(self, name: str) -> float:
        known = self.experience.iterations
        if name not in known and name == "jacobi":
            known[name] = self._jacobi_iterations()
        elif name not in known and name == "amg":
            known[name] = self._multigrid_iterations()
        return known.get(name, 1)

    def _multigrid_iterations(self) -> float:
        analysis, matrix = self._analysis, self._matrix
        if matrix.has_modes or matrix.is_like_laplacian:
            return _SUITED
        is_scalar = analysis.fields is None and not analysis.is_scaled
        is_easy = is_scalar and (self._times.row_entries < _FOURTH_ORDER or self._times.fills_like_a_solid)
        return _OTHER_SCALAR if is_easy else _UNSUITED

    def _jacobi_iterations(self) -> float:
        """From the rate of a trial, on a mesh from that of its second half."""
        analysis, comm = self._analysis, self._matrix.comm
        assert analysis.row_sums is not None
        softness = comm.allreduce(analysis.row_sums.sum()) / self._matrix.A.getSize()[0]
        if softness < _SOFT and analysis.is_mesh and not analysis.is_scaled:
            return np.inf
        left = [1.0]
        for _, share in islice(jacobi_trial.steps(analysis.matrix, analysis.projector), _TRIAL_STEPS):
            left.append(share)
            if share < _TRIAL_GAIN:
                break
        steps = len(left) - 1
        if not steps or not left[-1] > _WHOLE_GAIN:
            return steps + 1.0
        since = steps // 2 if analysis.is_mesh else 0
        rate = np.log(left[-1] / left[since]) / (steps - since)
        return comm.bcast(steps + np.log(_WHOLE_GAIN / left[-1]) / rate if rate < 0 else np.inf)
