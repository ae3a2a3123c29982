"""What the name of a column tells."""

from __future__ import annotations

import re
from collections.abc import Sequence

# What pandas, R, readr, data.table and Arrow call a column of row labels.
_MADE_UP = re.compile(
    r"|Unnamed(: |\.\.)\d+([._]\w+)*|index|level_\d+|__index_level_\d+__|\.\.\.\d+|row[._]?names?|rn", re.I
)
_CHOSEN = re.compile(
    r"id|idx|ind|label|name|key"
    r"|(row|node|dof|vertex|point|eq|equation)[ ._]?(id|idx|index|no|nr|num|number)?\.?",
    re.I,
)
# These may as well name data. X is what R's read.csv makes of an empty name.
_VAGUE = re.compile(r"[ikn]|no\.?|nr\.?|num|number", re.I)
_READ_BY_R = re.compile(r"X(\.\d+)?")
_ROW = re.compile(r"i|ii|rows?([ ._]?(id|idx|ind|index))?", re.I)
_COLUMN = re.compile(r"j|jj|(cols?|columns?)([ ._]?(id|idx|ind|index))?", re.I)


def is_made_up(name: str) -> bool:
    """Whether a program gave it to row labels."""
    return bool(_MADE_UP.fullmatch(name))


def labels_rows(name: str) -> bool:
    return is_made_up(name) or bool(_CHOSEN.fullmatch(name))


def may_count_rows(name: str, position: int) -> bool:
    return bool(_READ_BY_R.fullmatch(name) or (position == 0 and _VAGUE.fullmatch(name)))


def entry_columns(names: Sequence[str]) -> list[int] | None:
    """Where the row, the column and the value are, if these are the names of an entry's parts."""
    rows, columns = ([j for j, name in enumerate(names) if kind.fullmatch(name)] for kind in (_ROW, _COLUMN))
    if len(names) not in (3, 4) or len(rows) != 1 or len(columns) != 1:
        return None
    return [*rows, *columns, *(j for j in range(len(names)) if j not in rows + columns)]
