"""The columns that a stop keeps from starting. There may be millions, so they are only ever a slice."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.runtime import Array
from ..blocks.operators import BlockOperators
from ..intake.sources import Source
from ..result import History

_ROWS = ("lower", "upper", "residual")


def residuals_of_zero(ops: BlockOperators, B: Source, columns: range) -> Array:
    """Collective. ‖b‖₂ without a copy; Inf, for unknown, where its square is out of range."""
    squares, holders = ops.sum(np.array(B.squares(columns), float))
    return np.sqrt(np.where((squares < 1e-280) & (holders > 0), np.inf, squares))


class _Padded(History):
    """Each array gets the skipped columns, which never change, when it is first read."""

    _started: History
    _final: Array

    def __getattr__(self, name: str) -> Array:
        if name not in _ROWS:
            raise AttributeError(name)
        started = getattr(self._started, name)
        whole = np.tile(self._final[_ROWS.index(name)], (len(started), 1))
        whole[:, : started.shape[1]] = started
        whole.flags.writeable = False
        vars(self)[name] = whole
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.lower, self.upper, self.residual)


def with_skipped(started: History, final: Array) -> History:
    """The history of all columns, from that of the first ones and the final figures of all."""
    if started.lower.shape[1] == final.shape[1]:
        return started
    padded = object.__new__(_Padded)
    vars(padded).update(_started=started, _final=final)
    return padded


def without_skipped(history: History) -> History:
    return vars(history).get("_started", history)
