"""What an `out` must offer if X is not to be held in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._base.runtime import Array


class Store(ABC):
    """Holds X, of which the solver has one batch of columns at a time. It stands for X in a result.

    Methods are collective, and get this rank's rows in the user's order. They raise on all ranks or on none.
    """

    @abstractmethod
    def load(self, columns: range, X: Array) -> None:
        """Fill X with what was last saved of these columns, or with zeros."""

    @abstractmethod
    def save(self, columns: range, X: Array) -> None:
        """Keep a copy of X. A batch may be saved several times, and be split otherwise next time."""


class Forgetful(Store):
    """For an X that nobody keeps. Should the solver come back to a batch, that starts anew."""

    def load(self, columns: range, X: Array) -> None:
        X[...] = 0

    def save(self, columns: range, X: Array) -> None:
        pass
