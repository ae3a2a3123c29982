"""The nearest known word for a mistyped one."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def _plain(word: str) -> str:
    return word.lower().replace("_", "").replace("-", "")


def _edits(a: str, b: str) -> int:
    """How many letters must be added, dropped, changed or swapped with a neighbour."""
    rows = [list(range(len(b) + 1))]
    for i, x in enumerate(a, 1):
        row = [i]
        for j, y in enumerate(b, 1):
            row.append(min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (x != y)))
            if i > 1 and j > 1 and x == b[j - 2] and y == a[i - 2]:
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that is a slip or two away, or else one that `word` shortens or extends."""
    typed = _plain(word)
    if not typed or len(typed) > 100:
        return None
    ranked: list[tuple[bool, int, bool, int, str]] = []
    for candidate in known:
        plain = _plain(candidate)
        edits = _edits(typed, plain)
        short, long = sorted((typed, plain), key=len)
        is_slip = edits <= min(len(long) // 3, 2)
        is_part = len(short) >= 3 and (long.startswith(short) or long.endswith(short))
        if candidate != word and (is_slip or is_part):
            # Among equals, one with the same letters: a swap is the likeliest slip.
            ranked.append((not is_slip, edits, sorted(typed) != sorted(plain), len(ranked), candidate))
    return min(ranked)[-1] if ranked else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: ": did you mean 'x'?", or nothing."""
    found = nearest(word, known)
    return "" if found is None else f": did you mean {found!r}?"


def suggesting_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Python itself does so only from 3.13 on."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for name in sorted(keywords.keys() - known):
            cause = f"{function.__name__}() got an unexpected keyword argument {name!r}"
            raise TypeError(cause + suggestion(name, known))
        return function(*args, **keywords)

    return checked
