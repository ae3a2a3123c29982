"""A block as the formats see it when it need not be in memory: part after part."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.runtime import Array

#: Values that are in memory at once.
TILE = 1 << 21
#: Takes the first row and the first column of a two-dimensional part, and the part.
Put = Callable[[int, int, Array], None]


def spans(count: int, each: int = 1) -> Iterator[range]:
    """Of `count` rows or columns with `each` values, as many at a time as make a tile."""
    length = max(1, TILE // max(1, each))
    return (range(first, min(first + length, count)) for first in range(0, count, length))


class Parts(ABC):
    """Every rank gets the same number of parts. The block is all first parts in rank order, and so on.

    Taking a part may be collective.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        """A Vec has one dimension."""
        self.shape, self.dtype = shape, dtype
        self.rows, self.columns = (*shape, 1)[:2]

    @abstractmethod
    def by_rows(self) -> Iterator[Array]:
        """Two-dimensional arrays of whole rows."""

    @abstractmethod
    def by_columns(self, again: bool = False) -> Iterator[Array]:
        """Flat arrays, column after column. `again` says that they will be asked for once more."""


class Held(Parts):
    def __init__(self, mine: Array, rows: int) -> None:
        """From this rank's rows, and the number of all rows."""
        super().__init__((rows, *mine.shape[1:]), mine.dtype)
        self._mine = mine[:, None] if mine.ndim == 1 else mine

    def by_rows(self) -> Iterator[Array]:
        yield self._mine

    def by_columns(self, again: bool = False) -> Iterator[Array]:
        yield from self._mine.T
