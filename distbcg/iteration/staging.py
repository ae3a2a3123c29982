"""B and X as the iteration sees them: the user's own, or one batch in the solver's numbering and layout."""

from __future__ import annotations

from typing import Any

from .._base.runtime import Array
from ..blocks.block import Block, RowStorage
from ..blocks.space import Space
from ..intake.arguments import Operands
from ..intake.numbering import Numbering
from ..trust.residual import System

# Narrower rows would be mostly padding.
_LEAST_BY_ROWS = 5


class Staging:
    def __init__(
        self, space: Space, operands: Operands, numbering: Numbering, batches: list[list[range]], method: str
    ) -> None:
        """Collective. Puts the guess in X."""
        self._space, self._operands, self._numbering = space, operands, numbering
        self._whole, self._width = operands.open(), batches[0][-1].stop
        self._may_be_by_rows = space.prefers_rows and method == "dr-bcg" and len(batches[0]) == 1
        # Memory costs nothing until it is used.
        width = self._width if numbering or self._may_be_by_rows else 0
        self._by_rows = [RowStorage(space.rows, width * self._may_be_by_rows) for _ in "BX"]
        self._by_columns = [space.loose_block(width * bool(numbering)) for _ in "BX"]

    def is_by_rows(self, columns: range) -> bool:
        """For a group that is a batch of its own."""
        return self._may_be_by_rows and len(columns) >= _LEAST_BY_ROWS

    def _arrays(self, columns: range) -> tuple[Array, Array, bool]:
        """B and X, and whether this X is a copy."""
        span, first = slice(columns.start, columns.stop), columns.start % self._width
        if self.is_by_rows(columns):
            B, X = (storage.block(len(columns)).array for storage in self._by_rows)
        elif self._numbering:
            B, X = (block.array[:, first : first + len(columns)] for block in self._by_columns)
        else:
            return self._operands.B[:, span], self._whole[:, span], False
        return B if self._numbering else self._operands.B[:, span], X, True

    def system(self, columns: range) -> tuple[System, Array | None]:
        """With its guess."""
        (B, X, _), has_guess = self._arrays(columns), self._operands.has_guess
        guess = X if self._numbering and has_guess else self._operands.guess(columns)
        return System(self._space, B, Block(X), columns, has_guess), guess

    def begin(self, columns: range, is_first_pass: bool) -> None:
        """Collective."""
        (B, X, is_copy), span = self._arrays(columns), slice(columns.start, columns.stop)
        if self._numbering:
            self._numbering.forward(self._operands.B[:, span], B)
        if is_first_pass and not self._operands.has_guess:
            if is_copy and columns.start:
                X[...] = 0
            return
        if is_copy:
            self._numbering.forward(self._whole[:, span], X)
        self._space.project(Block(X))

    def publish(self, columns: range) -> Any:
        """The user's X, brought up to date. Collective if rows have changed ranks."""
        _, X, is_copy = self._arrays(columns)
        if is_copy:
            self._numbering.back(X, self._whole[:, columns.start : columns.stop])
        self._operands.publish()
        return self._operands.X
