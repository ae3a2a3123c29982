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


class SpooledBlock:
    """Zero at first. It waits in a spool beside `path`, which rank 0 alone touches. All is collective."""

    def __init__(self, path: str, like: Mat, columns: int, by_columns: bool = True) -> None:
        self._path, self._comm, self._shape = path, mpi_comm(like.getComm()), (like.getSize()[0], columns)
        self._starts = scatter.row_starts(like)
        folder = os.path.dirname(os.path.realpath(path))
        self._spool: Any = self._at_root(partial(Spool, folder, self._shape, PETSc.ScalarType, by_columns))

    def save(self, columns: range, X: Array) -> None:
        """From this rank's rows."""
        for rows, starts, mine in scatter.row_tiles(X, self._starts, self._comm.rank):
            tile = scatter.gathered_rows(self._path, mine, starts, self._comm)
            self._at_root(partial(Spool.put, self._spool, rows.start, columns.start, tile))

    def load(self, columns: range, X: Array) -> None:
        for rows, starts, mine in scatter.row_tiles(X, self._starts, self._comm.rank):
            tile = self._at_root(partial(Spool.get, self._spool, rows, columns))
            mine[...] = scatter.dense_rows(self._path, tile, starts, self._comm)

    def read(self, path: str) -> int:
        """Take the values of a file, if it has as many columns. Returns how many it has."""

        def put(top: int, left: int, tile: Array) -> None:
            with blaming(self._path):
                self._spool.put(top, left, tile)

        with warning_of_notes(path, self._comm), step(path, self._comm):
            found = tiles.read(path, self._shape, put) if self._comm.rank == 0 else None
        return int(self._comm.bcast(found))

    def destroy(self) -> None:
        if self._spool is not None:
            self._spool.close()

    def _at_root(self, call: Callable[[], Any]) -> Any:
        with step(self._path, self._comm):
            return call() if self._comm.rank == 0 else None


class StreamedBlock(SpooledBlock, Parts):
    """One that is to become the file at `path`."""

    def __init__(self, path: str, like: Mat, columns: int) -> None:
        Parts.__init__(self, (like.getSize()[0], columns), np.dtype(PETSc.ScalarType))
        with step(path, comm := mpi_comm(like.getComm())):
            self._writer = save.writer_for(path, comm)
        SpooledBlock.__init__(self, path, like, columns, self._writer.by_columns)
        self._is_final = False

    def write(self, is_final: bool) -> None:
        """The file appears whole or not at all. A final write uses up the block, even if it fails."""
        self._is_final = is_final
        save.write_parts(self._path, self._writer, self, self._comm)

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
