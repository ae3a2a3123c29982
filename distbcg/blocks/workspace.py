"""The work blocks of a solver, kept from one solve to the next."""

from __future__ import annotations

from .block import Block, RowMajorStorage, Storage
from .operators import BlockOperators

#: Three in a regular iteration; the fourth serves the start and verification.
WORK_BLOCKS = 4


class Workspace:
    def __init__(self) -> None:
        self._storage: list[Storage] = []
        self._row_major: list[RowMajorStorage] = []
        self._windows: dict[str, RowMajorStorage] = {}

    def blocks(self, ops: BlockOperators, width: int, one_more: bool = False) -> list[Block]:
        """Collective. The work blocks, at least this wide."""
        count = WORK_BLOCKS + one_more
        if len(self._storage) < count or self._storage[0].block.width < width:
            self._free_blocks()
            self._storage = [ops.allocate(width) for _ in range(count)]
        return [storage.block.columns(0, width) for storage in self._storage[:count]]

    def row_major_blocks(self, ops: BlockOperators, width: int, one_more: bool = False) -> list[Block]:
        count = WORK_BLOCKS + one_more
        if len(self._row_major) < count or self._row_major[0].capacity < width:
            self._free_blocks()
            self._row_major = [RowMajorStorage(ops.rows, width) for _ in range(count)]
        return [storage.block(width) for storage in self._row_major[:count]]

    def window(self, name: str, rows: int, width: int, is_zero: bool) -> RowMajorStorage:
        """For a batch of B or X. Clearing is faster than touching new pages."""
        if name not in self._windows or self._windows[name].capacity < width:
            self._windows[name] = RowMajorStorage(rows, width)
        elif is_zero:
            self._windows[name].clear()
        return self._windows[name]

    def destroy(self) -> None:
        self._windows = {}
        self._free_blocks()

    def _free_blocks(self) -> None:
        self._row_major = []
        while self._storage:
            self._storage.pop().destroy()
