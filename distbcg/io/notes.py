"""Doubts about a file that could be read: noted where they arise, and given as warnings once."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._base.collective import together
from .._base.runtime import Comm
from .errors import one_line

_NOTES: ContextVar[list[str]] = ContextVar("notes")


class FileWarning(UserWarning):
    """A file may not mean what was read from it. The message starts with its name."""


def note(doubt: str) -> None:
    _NOTES.get([]).append(doubt)


@contextmanager
def warning_of_notes(path: str, comm: Comm) -> Iterator[None]:
    """Collective. If the block succeeds, rank 0 warns of its notes, at the line that called our caller."""
    doubts: list[str] = []
    token = _NOTES.set(doubts)
    try:
        yield
    finally:
        _NOTES.reset(token)
    # A filter may turn the warning into an error.
    with together(comm):
        for doubt in dict.fromkeys(doubts if comm.rank == 0 else ()):
            warnings.warn(one_line(path, doubt), FileWarning, stacklevel=4)
