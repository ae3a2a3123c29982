"""Tables that list entries: a row, a column and a value on each line, as `spconvert` takes them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.runtime import Array
from .. import limits
from ..errors import Refusal, quoted
from ..notes import note
from . import names
from .cells import is_whole
from .header import NO_BANNER, Table

_CHOICE = "write FILE:triplets or FILE:dense"


def matrix(table: Table) -> Any:
    """A COO array, or None if the table is not a list of entries."""
    height, width = table.values.shape
    if "dense" in table.words or not (_is_declared(table) or width in (3, 4)):
        return None
    if height == width and not _is_declared(table):
        return _small_matrix(table)
    size = None
    if _has_sizes(table):
        size, table = table.values[0, :2].real, _below_sizes(table)
    rows, columns, values = _entries(table)
    shape = (int(max(rows.max(), columns.max())) + 1,) * 2 if size is None else tuple(map(int, size))
    limits.check_square(shape)
    if max(rows.max(), columns.max()) >= shape[0]:
        raise Refusal(f"its indices start at 0 and reach {shape[0]}, but its first line says {shape[0]} rows")
    if size is not None and (rows < columns).any() != (rows > columns).any() and not _is_declared(table):
        raise Refusal(
            f"it has a line of sizes and one triangle, but {NO_BANNER}; add a first line such as "
            "'%%MatrixMarket matrix coordinate real symmetric', or write FILE:triplets with --mirror"
        )
    limits.check_sparse(shape[0], len(values))
    return sp.coo_array((values, (rows, columns)), shape=shape)


def block(table: Table, height: int) -> Any:
    """A COO array of this height, or None if the table is not a list of entries."""
    count, width = table.values.shape
    if not _is_declared(table):
        if "dense" in table.words or width != 3 or _bad_index(table) is not None:
            return None
        # A header, row labels or indices with points show a table, where it has the height of one.
        written_as_indices = all(is_whole(cell) for row in table.sample for cell in row[:2])
        if count == height and (table.names or table.words or table.labelled or not written_as_indices):
            return None
    elif table.values[0, 0] == height and table.values[0, -1] == count - 1 and _has_sizes(table):
        table = _below_sizes(table)
    rows, columns, values = _entries(table)
    if _is_declared(table):
        if count == height and "triplets" not in table.words and columns.any():
            raise Refusal(f"it may list entries (row, column, value), or the points of a grid; {_CHOICE}")
        if rows.max() >= height:
            line = table.line_numbers[int(rows.argmax())]
            raise Refusal(f"line {line}: the row is out of range, as the matrix has {height}")
    elif not _is_likely_block(rows, columns, values, height):
        return None
    return sp.coo_array((values, (rows, columns)), shape=(height, int(columns.max()) + 1))


def _is_declared(table: Table) -> bool:
    """By the user, or by a header whose names fit what is below them."""
    if "triplets" in table.words or "dense" in table.words:
        return "triplets" in table.words
    return _order(table) is not None and _bad_index(table) is None


def _order(table: Table) -> list[int] | None:
    return names.entry_columns(table.names) if len(table.names) == table.values.shape[1] else None


def _is_likely_block(rows: Array, columns: Array, values: Array, height: int) -> bool:
    """Each entry is given once and no column is empty. Notes it where the other reading is likely too."""
    width, count = len(np.unique(columns)), len(rows)
    if rows.max() >= height or width != columns.max() + 1 or len(np.unique(rows * width + columns)) < count:
        return False
    is_vector = width == 1 < count and (rows == np.arange(count)).all()
    if count == height and not is_vector:
        note(f"it was read as 3 columns, but could list entries (row, column, value); {_CHOICE}")
        return False
    if count == height:
        note(
            f"it was read as the entries (row, column, value) of a vector, but could be 3 columns; {_CHOICE}"
        )
    elif (values == np.round(values)).all():
        note(
            f"its {count} rows do not fit the matrix, so they were read as entries (row, column, value); "
            "FILE:triplets confirms it"
        )
    return True


def _small_matrix(table: Table) -> Any:
    """A square table of 3 or 4 columns lists entries if they fill a diagonal, and it is not symmetric."""
    if _bad_index(table) is not None:
        return None
    rows, columns, _ = _entries(table)
    if len(np.unique(rows[rows == columns])) <= max(rows.max(), columns.max()):
        return None
    if (table.values == table.values.conj().T).all():
        raise Refusal(f"it may be a dense matrix or list entries (row, column, value); {_CHOICE}")
    return matrix(replace(table, words=table.words | {"triplets"}))


def _has_sizes(table: Table) -> bool:
    """Whether the first line gives the rows, the columns and the number of entries."""
    (rows, columns, count, *_), rest = table.values[0].real, table.values[1:].real
    if not len(rest) or rest.shape[1] != 3 or _order(table) not in (None, [0, 1, 2]):
        return False
    if not all(map(is_whole, table.sample[0])) or count <= 0:
        return False
    if rows < rest[:, 0].max() or columns < rest[:, 1].max() or rows * columns <= 1 < count:
        return False
    if count == len(rest):
        return True
    if "triplets" in table.words:
        return False
    raise Refusal(
        f"line {table.line_numbers[0]} may give the sizes, but {len(rest)} entries follow, not {count:.0f}; "
        "is the file truncated? If that line is an entry, write FILE:triplets"
    )


def _below_sizes(table: Table) -> Table:
    return replace(table, values=table.values[1:], line_numbers=table.line_numbers[1:])


def _bad_index(table: Table) -> int | None:
    """The first row whose row and column cannot be indices."""
    pairs = table.values[:, (_order(table) or [0, 1])[:2]]
    good = ((pairs == np.round(pairs.real)) & (pairs.real >= 0) & (pairs.real < 2**53)).all(axis=1)
    return None if good.all() else int(good.argmin())


def _entries(table: Table) -> tuple[Array, Array, Array]:
    """Indices count from 1, unless one of them is 0. A fourth column holds imaginary parts."""
    height, width = table.values.shape
    if width not in (3, 4):
        raise Refusal(f"it has {width} column(s), but a list of entries has 3: row, column and value")
    if (bad := _bad_index(table)) is not None:
        shape = (
            "" if _is_declared(table) else f"its numbers are {height} x {width}, which is not square, and "
        )
        raise Refusal(
            f"{shape}line {table.line_numbers[bad]} does not start with the two indices of an entry"
        )
    # No count of rows would show that an entry is missing.
    if table.damaged:
        raise Refusal(f"line {table.damaged[0]} is not all numbers: {quoted(table.damaged[1])}")
    parts = table.values[:, _order(table) or slice(None)]
    pairs = parts[:, :2].real.astype(np.int64)
    rows, columns = (pairs - int(pairs.min() > 0)).T
    return rows, columns, parts[:, 2] if width == 3 else parts[:, 2] + 1j * parts[:, 3]
