"""CSV and plain columns: a dense table, or a list of entries (row, column, value)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.runtime import PETSc
from ..errors import Refusal, quoted
from ..parts import TILE, Parts, Put
from ..source import Source
from ..tables import labels, triplets
from ..tables.header import read_table

# What FILE:WORD,WORD can say of a table.
_WORDS = ("header", "index", "noindex", "dense", "triplets")


def read_matrix(source: Source) -> Any:
    table = labels.for_matrix(read_table(source, None, _words(source)))
    if (entries := triplets.matrix(table)) is not None:
        return entries
    height, width = table.values.shape
    if height != width and table.damaged:
        raise Refusal(f"line {table.damaged[0]} is not all numbers: {quoted(table.damaged[1])}")
    if height != width:
        raise Refusal(
            f"its numbers are {height} x {width}, which is not square, nor a list of entries "
            "(row, column, value); if it is Matrix Market, the %%MatrixMarket banner is missing"
        )
    return table.values


def read_block(source: Source, rows: int) -> Any:
    table = labels.for_block(read_table(source, rows, _words(source)))
    if (entries := triplets.block(table, rows)) is not None:
        return entries
    height, width = table.values.shape
    if table.header and height == rows - 1 and width != rows:
        raise Refusal(
            f"it has {height} rows of numbers, but the matrix has {rows}; "
            f"line {table.header[0]} is not all numbers and was taken for a header: {quoted(table.header[1])}"
        )
    if not table.header and height == rows + 1 and width != rows:
        raise Refusal(
            f"the block is {height} x {width}, but the matrix has {rows} rows; "
            f"if line {table.line_numbers[0]} names the columns, write FILE:header"
        )
    labels.note_if_counting(table)
    return table.values


def has_rhs(source: Source) -> bool:
    return False


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    """Bare CSV, in the shortest digits that read back exactly. Each number has a point or an exponent."""
    spell: Any = (lambda z: f"{z.real!r}{z.imag:+}j") if block.dtype.kind == "c" else repr
    for part in block.by_rows():
        yield b"".join([(",".join(map(spell, row.tolist())) + "\n").encode() for row in part])


def block_tiles(source: Source, shape: tuple[int, int], put: Put) -> bool:
    """For bare CSV that is too wide to list entries."""
    (rows, columns), done = shape, 0
    with source.open() as stream:
        while columns > 4 and (lines := stream.readlines(TILE)):
            is_bare = all(line.endswith(b"\n") and line.count(b",") == columns - 1 for line in lines)
            # A first cell without a point or an exponent may be a label, a name, or half of a number.
            if not is_bare or done + len(lines) > rows or lines[0].partition(b",")[0].strip(b' -"').isdigit():
                return False
            try:
                tile = np.loadtxt(lines, PETSc.ScalarType, comments=None, delimiter=",", ndmin=2)
            except ValueError:
                return False
            put(done, 0, tile)
            done += len(lines)
    return done == rows


def _words(source: Source) -> frozenset[str]:
    words = frozenset(source.name.split(",") if source.name else ())
    if not words <= set(_WORDS):
        raise Refusal(f"there is nothing named {source.name!r} to choose; a table takes {', '.join(_WORDS)}")
    if words >= {"index", "noindex"} or words >= {"dense", "triplets"}:
        raise Refusal(f"the words {source.name!r} contradict each other")
    return words
