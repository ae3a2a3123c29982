"""Marks for the stages of a run, which a scaling study records."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: All that has no mark belongs to the solve.
STAGES = ("reading", "analysis", "setup", "solve", "writing")
#: Each is told the stage that has been running, whenever that changes.
LISTENERS: list[Callable[[str], None]] = []
_running = ["solve"]


@contextmanager
def stage(name: str) -> Iterator[None]:
    if not LISTENERS:
        yield
        return
    tell_listeners()
    _running.append(name)
    try:
        yield
    finally:
        tell_listeners()
        _running.pop()


def tell_listeners() -> None:
    for listener in LISTENERS:
        listener(_running[-1])
