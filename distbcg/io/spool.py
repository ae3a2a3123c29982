"""A two-dimensional array in a file without a name, which not even a kill leaves behind.

It is filled some columns at a time, and then copied to its final format by rows or by columns. For the
former it is cut into bands of rows, each stored by columns, so that both are long runs in the file. The
values are stored from last to first: the file can then be cut short as the copy grows, and the two
together take no more room than one. Nothing here communicates.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.runtime import Array
from .parts import spans


class Spool:
    def __init__(self, folder: str, shape: tuple[int, int], dtype: Any, by_columns: bool) -> None:
        """All zero at first."""
        (self._rows, self._columns), self._dtype = shape, np.dtype(dtype)
        self._band = self._rows if by_columns else len(next(spans(*shape)))
        self._file = tempfile.TemporaryFile(dir=folder, prefix=".distbcg.")  # noqa: SIM115
        try:
            self.drop(0)
        except OSError:
            self.close()
            raise

    def put(self, top: int, left: int, tile: Array) -> None:
        for position, part in self._runs(top, left, tile):
            self._seek(position, part.size)
            self._file.write(np.ascontiguousarray(part.T[::-1, ::-1], self._dtype).data)
        self._file.flush()

    def get(self, rows: range, columns: range) -> Array:
        tile = np.empty((len(rows), len(columns)), self._dtype)
        for position, part in self._runs(rows.start, columns.start, tile):
            part[...] = self.run(position, part.size).reshape(part.shape[::-1]).T
        return tile

    def run(self, position: int, count: int) -> Array:
        """Values in the order of the bands."""
        values = np.empty(count, self._dtype)
        self._seek(position, count)
        if self._file.readinto(values.view(np.uint8).data) < values.nbytes:
            raise EOFError
        return values[::-1]

    def drop(self, count: int) -> None:
        """Free the room of the first `count` values, in the order of the bands."""
        self._file.truncate((self._rows * self._columns - count) * self._dtype.itemsize)

    def close(self) -> None:
        with suppress(OSError):  # after a failed write it fails again
            self._file.close()

    def _seek(self, position: int, count: int) -> None:
        self._file.seek((self._rows * self._columns - position - count) * self._dtype.itemsize)

    def _runs(self, top: int, left: int, tile: Array) -> Iterator[tuple[int, Array]]:
        """The parts of a tile that are stored in one piece, each with its position."""
        for first in range(top - top % self._band, top + len(tile), self._band):
            height, skipped = min(self._band, self._rows - first), max(top - first, 0)
            part = tile[first + skipped - top : first + height - top]
            position = first * self._columns + left * height + skipped
            if len(part) == height:
                yield position, part
            else:
                yield from ((position + j * height, part[:, j : j + 1]) for j in range(part.shape[1]))
