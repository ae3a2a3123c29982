"""Calls from several threads take turns: neither PETSc nor a solver's work space can be shared."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_lock = threading.RLock()
_mine = threading.local()


@contextmanager
def turn(solver_lock: Any = None) -> Iterator[None]:
    """A solver's own lock is kept while its thread steps aside."""
    if solver_lock is not None and not solver_lock.acquire(blocking=False):
        with stepping_aside():
            solver_lock.acquire()
    try:
        with _lock:
            _mine.depth = getattr(_mine, "depth", 0) + 1
            try:
                yield
            finally:
                _mine.depth -= 1
    finally:
        if solver_lock is not None:
            solver_lock.release()


@contextmanager
def stepping_aside() -> Iterator[None]:
    """For the user's Python code, which may wait for another thread that calls us."""
    depth, _mine.depth = getattr(_mine, "depth", 0), 0
    for _ in range(depth):
        _lock.release()
    try:
        yield
    finally:
        for _ in range(depth):
            _lock.acquire()
        _mine.depth = depth


def takes_turns(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function, or a method of a solver that has a `_turn_lock`."""

    @wraps(function)
    def called(*args: P.args, **keywords: P.kwargs) -> R:
        with turn(getattr(args[0], "_turn_lock", None) if args else None):
            return function(*args, **keywords)

    return called
