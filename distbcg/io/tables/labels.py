"""Columns that number the rows, which must not pass for data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.runtime import Array
from ..errors import Refusal
from ..notes import note
from . import names
from .cells import is_whole
from .header import Table


def for_block(table: Table) -> Table:
    """Without the columns that the header or the user calls labels."""
    if table.labelled or "noindex" in table.words:
        return table
    found = _named_labels(table)
    if "index" in table.words:
        return _without(table, found or [0])
    if found and not _in_order(table.values[:, found]):
        name = repr(table.names[found[0]]) if table.names[found[0]] else "without a name"
        raise Refusal(
            f"column {found[0] + 1}, {name}, may label the rows, and does not count them in order; "
            "FILE:index drops it and keeps the rows as they stand, and FILE:noindex reads it as data"
        )
    return _without(table, found) if found else table


def for_matrix(table: Table) -> Table:
    """The same. Here the shape tells too: a matrix is square, or has three columns of entries."""
    height, width = table.values.shape
    if height == width and "index" not in table.words and not any(map(names.is_made_up, table.names[:1])):
        return table
    table = for_block(table)
    if table.labelled or "noindex" in table.words or not _counts(first := table.values[:, 0]):
        return table
    # A list of a diagonal's entries counts in both of its first columns.
    surplus = width in (height + 1, 4) and (first != table.values[:, 1]).any()
    return _without(table, [0]) if surplus else table


def note_if_counting(table: Table) -> None:
    height, width = table.values.shape
    if table.labelled or "noindex" in table.words or min(height, width) < 2:
        return
    first = table.values[:, 0]
    if _counts(first):
        doubt = f"is {first[0].real:.0f}, ..., {first[-1].real:.0f}"
    elif len(table.names) == width - 1 and _are_labels(first) and all(is_whole(r[0]) for r in table.sample):
        doubt = "has no name"
    else:
        return
    note(
        f"its first column {doubt} and may number the rows, but was read as data; "
        "FILE:index drops it, and FILE:noindex keeps it without this warning"
    )


def _named_labels(table: Table) -> list[int]:
    """The columns that the header shows to be labels. One column is always left."""
    width = table.values.shape[1]
    if len(table.names) < width:
        # A header that is one name short, unless it is a title.
        return [0] if table.names and _counts(table.values[:, 0]) else []
    indices = (names.entry_columns(table.names) or [])[:2]
    found: list[int] = []
    for j, (name, column) in enumerate(zip(table.names, table.values.T, strict=True)):
        if j == len(found):
            is_label = names.is_made_up(name) or (names.labels_rows(name) and _are_labels(column))
            is_label = is_label or (names.may_count_rows(name, j) and _counts(column))
        else:
            is_label = bool(name) and names.labels_rows(name) and _counts(column)
        if is_label and j not in indices:
            found.append(j)
    return found[: width - 1]


def _counts(column: Array) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _are_labels(column: Array) -> bool:
    return bool((column == np.round(column.real)).all() and len(np.unique(column)) == len(column))


def _in_order(labels: Array) -> bool:
    """Labels with gaps or out of order may mean that the rows are not those of the matrix."""
    steps = np.diff(labels.real, axis=0)
    if (steps == 1).all(axis=0).any():
        return bool((steps >= 0).all())
    # The levels of a MultiIndex count like the digits of a number.
    leading = steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)]
    return labels.shape[1] > 1 and bool((leading > 0).all())


def _without(table: Table, labels: list[int]) -> Table:
    width = table.values.shape[1]
    if len(labels) == width:
        raise Refusal("it has no column besides its index")
    kept = [j for j in range(width) if j not in labels]
    sample = [[row[j] for j in kept] for row in table.sample]
    titles = [table.names[j] for j in kept] if len(table.names) == width else table.names
    return replace(table, values=table.values[:, kept], sample=sample, names=titles, labelled=True)
