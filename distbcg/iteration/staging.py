"""B and X as the iteration sees them: the user's own, or one batch in the solver's ordering and layout."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._base.runtime import Array
from ..blocks.block import Block, RowMajorStorage
from ..intake.operands import Operands
from ..setup.setup import Setup
from ..trust.residual import LinearProblem
from .plan import ExecutionPlan


class Staging:
    """The memory that all batches share."""

    def __init__(self, setup: Setup, operands: Operands, plan: ExecutionPlan) -> None:
        """Collective. Puts the guess in X."""
        self.ops, self.reordering, self.operands = setup.ops, setup.analysis.reordering, operands
        self.whole, self._workspace, self._plan = operands.open(), setup.workspace, plan
        self._row_major: dict[str, RowMajorStorage] = {}
        self._column_major: dict[str, Block] = {}

    def batch(self, groups: list[range], is_restored: bool) -> Staged:
        """If it `is_restored`, X has an earlier job's iterate, with or without a guess."""
        is_row_major = self._plan.is_row_major(groups)
        return Staged(self, range(groups[0].start, groups[-1].stop), is_row_major, is_restored)

    def window(self, name: str, rows: int, width: int, is_row_major: bool, is_zero: bool) -> Array:
        """Memory for a batch, the same each time. `is_zero` asks for zeros the first time."""
        if is_row_major:
            if name not in self._row_major:
                self._row_major[name] = self._workspace.window(name, rows, self._plan.width, is_zero)
            return self._row_major[name].block(width).array
        if name not in self._column_major:
            self._column_major[name] = self.ops.loose_block(self._plan.width, rows)
        return self._column_major[name].array[:, :width]


class Staged:
    """One batch, in the user's order of rows and in the solver's. The two may be the same arrays."""

    def __init__(self, staging: Staging, columns: range, is_row_major: bool, is_restored: bool) -> None:
        self._ops, self._operands, self._reordering = staging.ops, staging.operands, staging.reordering
        self.columns, self.is_row_major, self._is_restored = columns, is_row_major, is_restored

        window = partial(staging.window, width=len(columns), is_row_major=is_row_major)
        users_rows, rows = self._reordering.users_rows, self._ops.rows
        view, is_whole = self._operands.B.view(columns), self._operands.store is None
        self._expands = view is None
        self._users_b = window("the user's B", users_rows, is_zero=False) if view is None else view
        if is_whole:
            self.users_x = staging.whole[:, columns.start : columns.stop]
        else:
            self.users_x = window("the user's X", users_rows, is_zero=True)
        self._B = window("B", rows, is_zero=False) if self._reordering else self._users_b
        needs_copy = self._reordering or (is_row_major and is_whole)
        self._X = window("X", rows, is_zero=True) if needs_copy else self.users_x

    def system(self, columns: range) -> tuple[LinearProblem, Array | None]:
        """Some of the columns, with their guess."""
        operands, first = self._operands, columns.start - self.columns.start
        B, X = (array[:, first : first + len(columns)] for array in (self._B, self._X))
        is_only_in_x = operands.has_guess and (self._reordering or operands.store is not None)
        system = LinearProblem(self._ops, B, Block(X), columns, operands.has_guess or self._is_restored)
        return system, X if is_only_in_x else operands.guess(columns)

    def begin(self, is_first_pass: bool) -> None:
        """Collective."""
        operands, is_copy = self._operands, self._X is not self.users_x
        if self._expands:
            operands.B.expand(self.columns, self._users_b)
        if self._reordering:
            self._reordering.forward(self._users_b, self._B)
        if is_first_pass and not (operands.has_guess or self._is_restored):
            if self.columns.start and (is_copy or operands.store is not None):
                self._X[...] = 0
            return
        if operands.store is not None:
            operands.store.load(self.columns, self.users_x)
        if is_copy:
            self._reordering.forward(self.users_x, self._X)
        if not self._is_restored:  # where no start would give the eliminated rows their values again
            self._ops.projector.apply(Block(self._X))

    def publish(self) -> Any:
        """The user's X, brought up to date. Collective if rows have changed ranks, or X is in a store."""
        operands = self._operands
        if self._X is not self.users_x:
            self._reordering.back(self._X, self.users_x)
        if operands.store is not None:
            operands.store.save(self.columns, self.users_x)
        operands.publish()
        return operands.X
