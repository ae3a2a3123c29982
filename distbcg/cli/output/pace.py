"""The time that a solve has left."""

from __future__ import annotations

# Of the first batch. Less says too little of its pace.
_LEAST_DONE = 0.01


class Pace:
    """Of one pass over the columns, from its first iterate on: the set-up is not paid again."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._first = self._batch = 0
        self._batch_began = 0.0

    def seconds_left(self, now: float, batch: range, columns: int, done: float) -> float | None:
        """`done` is the share of this batch. None if it is too early to tell."""
        if self._began is None:
            self._began, self._first = now, batch.start  # an earlier job may have done the others
        if batch.start != self._batch:
            self._batch, self._batch_began = batch.start, now
        if batch.start == self._first:
            if done < _LEAST_DONE:
                return None
            return (now - self._began) * ((columns - self._first) / (done * len(batch)) - 1)
        # Digits come unevenly within a batch, so finished batches are the better measure.
        each = (self._batch_began - self._began) / (batch.start - self._first)
        rest = max(each * len(batch) - (now - self._batch_began), each * len(batch) * (1 - done) / 2)
        return rest + each * (columns - batch.stop)


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 99.5 * 60 else f"{seconds / 3600:.1f} h"
