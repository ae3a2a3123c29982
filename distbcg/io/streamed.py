"""A block on its way to a file, of which the ranks hold a few columns at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._base.runtime import Array, Mat, PETSc, mpi_comm
from . import save, scatter, tiles
from .errors import blaming
from .notes import warning_of_notes
from .parts import Parts, spans
from .scatter import step
from .spool import Spool

# Values that a rank turns into text at once. Python's strings take a hundred bytes for each.
_TEXT_PART = 1 << 16


class StreamedBlock(Parts):
    """Zero at first. It waits in a spool beside `path`, which rank 0 alone touches. All is collective."""

    def __init__(self, path: str, like: Mat, columns: int) -> None:
        super().__init__((like.getSize()[0], columns), np.dtype(PETSc.ScalarType))
        self._path, self._comm = path, mpi_comm(like.getComm())
        self._starts = scatter.row_starts(like)
        self._spool: Any = None
        self._is_final = False
        with step(path, self._comm):
            self._writer = save.writer_for(path, self._comm)
            if self._comm.rank == 0:
                folder = os.path.dirname(os.path.realpath(path))
                self._spool = Spool(folder, (self.rows, columns), self.dtype, self._writer.by_columns)

    def save(self, columns: range, X: Array) -> None:
        """From this rank's rows."""
        for rows, starts, mine in self._tiles(X):
            tile = scatter.gathered_rows(self._path, mine, starts, self._comm)
            self._at_root(partial(Spool.put, self._spool, rows.start, columns.start, tile))

    def load(self, columns: range, X: Array) -> None:
        for rows, starts, mine in self._tiles(X):
            tile = self._at_root(partial(Spool.get, self._spool, rows, columns))
            mine[...] = scatter.dense_rows(self._path, tile, starts, self._comm)

    def read(self, path: str) -> int:
        """Take the values of a file, if it has as many columns. Returns how many it has."""

        def put(top: int, left: int, tile: Array) -> None:
            with blaming(self._path):
                self._spool.put(top, left, tile)

        with warning_of_notes(path, self._comm), step(path, self._comm):
            found = tiles.read(path, (self.rows, self.columns), put) if self._comm.rank == 0 else None
        return int(self._comm.bcast(found))

    def write(self, is_final: bool) -> None:
        """The file appears whole or not at all. A final write uses up the block, even if it fails."""
        self._is_final = is_final
        save.write_parts(self._path, self._writer, self, self._comm)

    def destroy(self) -> None:
        if self._spool is not None:
            self._spool.close()

    def by_rows(self) -> Iterator[Array]:
        for rows in spans(self.rows, self.columns):
            band = self._at_root(partial(Spool.get, self._spool, rows, range(self.columns)))
            self._drop(rows.stop * self.columns)
            yield from self._shared(band, len(rows), self.columns)

    def by_columns(self, again: bool = False) -> Iterator[Array]:
        for span in spans(self.rows * self.columns):
            run = self._at_root(partial(Spool.run, self._spool, span.start, len(span)))
            if not again:
                self._drop(span.stop)
            yield from (
                part[:, 0] for part in self._shared(run if run is None else run[:, None], len(span), 1)
            )

    def _tiles(self, X: Array) -> Iterator[tuple[range, Array, Array]]:
        """Global rows, where each rank's share of them starts, and this rank's share."""
        rank = self._comm.rank
        for rows in spans(self.rows, X.shape[1]):
            starts = np.clip(self._starts, rows.start, rows.stop)
            first = max(0, rows.start - self._starts[rank])
            yield rows, starts - rows.start, X[first : first + starts[rank + 1] - starts[rank]]

    def _shared(self, tile: Any, height: int, width: int) -> Iterator[Array]:
        """Text is slow to make, so all ranks share that work. Anything else stays on rank 0."""
        if not self._writer.is_text:
            yield np.empty((0, width), self.dtype) if tile is None else tile
            return
        size = self._comm.size
        most = max(1, _TEXT_PART // width) * size
        for top in range(0, height, most):
            starts = np.arange(size + 1) * min(most, height - top) // size
            part = None if tile is None else tile[top : top + most]
            yield scatter.dense_rows(self._path, part, starts, self._comm)

    def _drop(self, count: int) -> None:
        if self._is_final:
            self._at_root(partial(Spool.drop, self._spool, count))

    def _at_root(self, call: Callable[[], Any]) -> Any:
        with step(self._path, self._comm):
            return call() if self._comm.rank == 0 else None
