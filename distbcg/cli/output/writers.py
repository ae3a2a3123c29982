"""JSON and CSV files, written whole or not at all."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.runtime import Array
from ...io.atomic import replacing
from ...io.errors import blaming

_PIECE, _NEXT = 2**14, ",\n  "


@contextmanager
def writing(path: str) -> Iterator[Path]:
    """`replacing`, whose errors name a pipe or a device too."""
    try:
        with replacing(path) as temporary:
            yield temporary
    except OSError:
        with blaming(path):
            raise


def _strict(value: Any) -> Any:
    """JSON has no Inf or NaN; null stands for them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_words(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {str}


def _items(values: Array | list[str]) -> Iterator[str]:
    """The text of a long list, piece by piece. With an indent, `json` takes a Python call for each item."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        yield from (_nulled(json.dumps(row.tolist())) for row in values)
        return
    for first in range(0, len(values), _PIECE):
        piece = values[first : first + _PIECE]
        if isinstance(piece, list):
            yield json.dumps(piece, separators=(_NEXT, ""))[1:-1]
        elif (piece == piece[0]).all():
            yield _NEXT.join([json.dumps(_strict(piece[0]))] * len(piece))
        else:
            yield _nulled(json.dumps(piece.tolist(), separators=(_NEXT, ""))[1:-1])


def _nulled(numbers: str) -> str:
    return re.sub("-?Infinity|NaN", "null", numbers)


def write_json(path: str, contents: dict[str, Any]) -> None:
    with writing(path) as temporary, temporary.open("w") as file:
        for place, (key, value) in enumerate(contents.items()):
            file.write(f"{',' if place else '{'}\n {json.dumps(key)}: ")
            if isinstance(value, np.ndarray) or _is_words(value):
                file.writelines(f"{',' if i else '['}\n  {text}" for i, text in enumerate(_items(value)))
                file.write("\n ]")
            else:
                file.write(json.dumps(_strict(value), indent=1, allow_nan=False).replace("\n", "\n "))
        file.write("\n}\n")


def write_csv(path: str, rows: list[dict[str, Any]]) -> None:
    """The first row has all the keys."""
    with writing(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)


def _inert(value: Any) -> Any:
    """A spreadsheet would run a text such as =1+2.mtx as a formula, unless an apostrophe leads it."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r\n]", value) else value
