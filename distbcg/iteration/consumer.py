"""A store that keeps no X, but uses up each batch when it is solved."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from .._base.runtime import Array
from ..intake.store import Forgetful
from ..methods.base import Work
from ..options import Options
from ..trust.residual import LinearProblem


class Solved(NamedTuple):
    #: The whole batch, in the solver's order of rows.
    system: LinearProblem
    #: In the user's order.
    X: Array
    upper: Array
    #: The least on which `upper` rests, or 0.
    mu: float


class Consumer(Forgetful):
    """Batches come in order. If column 0 comes again, all that came before is void.

    Methods are collective, and may overwrite the work blocks.
    """

    @abstractmethod
    def prepare(self, system: LinearProblem, work: Work) -> Options:
        """The options for a batch. It may change `system.B`, if the source of that has no `view`."""

    @abstractmethod
    def take(self, solved: Solved, work: Work) -> None: ...
