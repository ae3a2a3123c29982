"""Compiled twins of the m×m algebra that every rank repeats in each iteration.

The Python version defines what its twin in `c/` does, is its oracle, and serves complex numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

from . import small

F = TypeVar("F", bound=Callable[..., Any])

try:
    _COMPILED = vars(import_module("._small", __package__))
except ImportError:
    _COMPILED = {}


class Algebra:
    """The twins if `compiled`, where they have been built, and else the Python functions themselves."""

    def __init__(self, compiled: bool) -> None:
        self.compiled = compiled and bool(_COMPILED)
        self.invert_definite = self.select(small.invert_definite)
        self.conditioned_factor = self.select(small.conditioned_factor)
        self.column_norms = self.select(small.column_norms)
        self.solve_definite = self.select(small.solve_definite)
        self.distance_from_identity = self.select(small.distance_from_identity)
        self.diagonal_spread = self.select(small.diagonal_spread)
        self.scaled_columns = self.select(small.scaled_columns)

    def select(self, function: F) -> F:
        return _COMPILED[function.__name__] if self.compiled else function


NUMPY = Algebra(False)
