"""Choosing among the named arrays of a .mat, .npz or HDF5 file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from . import limits
from .errors import Refusal


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    sparse: bool
    load: Callable[[], Any]

    @property
    def square(self) -> bool:
        return len(self.shape) == 2 and self.shape[0] == self.shape[1] > 1


def matrix(variables: Mapping[str, Variable], name: str | None) -> Any:
    square = [key for key, variable in variables.items() if variable.square]
    sparse = [key for key in square if variables[key].sparse]
    found = _named(variables, name) if name else _named(variables, "A") or sparse or square or list(variables)
    variable = _only(variables, found, name, "the matrix")
    limits.check_square(variable.shape)
    limits.check_sparse(variable.shape[0], 0)
    return variable.load()


def block(variables: Mapping[str, Variable], name: str | None, rows: int) -> Any:
    found = _named(variables, name) if name else _right_hand_sides(variables)
    if not name and not found:
        if any(v.square and (v.sparse or key == "A") for key, v in variables.items()):
            raise Refusal(f"it holds no right-hand sides named b or B; {_menu(variables)}")
        found = [key for key, variable in variables.items() if rows in variable.shape] or list(variables)
    return _only(variables, found, name, "the block").load()


def has_rhs(variables: Mapping[str, Variable]) -> bool:
    return len(variables) > 1 and bool(_right_hand_sides(variables))


def candidates(variables: Mapping[str, Variable], rows: int) -> list[str]:
    """The variables that would do as a block, and are not square."""
    return [
        key
        for key, variable in variables.items()
        if not variable.square and (variable.shape[:1] == (rows,) or variable.shape == (1, rows))
    ]


def _right_hand_sides(variables: Mapping[str, Variable]) -> list[str]:
    """A square sparse B is the second matrix of a pencil."""
    found = _named(variables, "b") + _named(variables, "B")
    return [
        key for key in found if len(variables) == 1 or not (variables[key].sparse and variables[key].square)
    ]


def _named(variables: Mapping[str, Variable], name: str) -> list[str]:
    """The variable of this name, or else such a field of a struct or member of a group."""
    if name in variables:
        return [name]
    return [key for key in variables if key.partition(".")[2] == name or key.endswith(f"/{name}")]


def _only(variables: Mapping[str, Variable], found: list[str], name: str | None, role: str) -> Variable:
    if not variables:
        raise Refusal("it holds no numeric arrays")
    if len(found) != 1:
        cause = f"several variables could be {role}" if found else f"it has no numeric variable {name!r}"
        raise Refusal(f"{cause}; {_menu(variables)}")
    return variables[found[0]]


def menu(choices: list[str]) -> str:
    return f"choose with FILE:NAME among {', '.join(choices[:12])}{', ...' * (len(choices) > 12)}"


def _menu(variables: Mapping[str, Variable]) -> str:
    return menu([f"{key} ({' x '.join(map(str, variable.shape))})" for key, variable in variables.items()])
