"""Choosing among the Mats and Vecs of a PETSc file, which follow each other without labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar

from . import limits
from .errors import Refusal


class Item(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def is_vec(self) -> bool: ...
    @property
    def is_full(self) -> bool:
        """Whether every entry is stored. MatView writes a dense block as such a sparse matrix."""


T = TypeVar("T", bound=Item)


def is_operator(item: Item) -> bool:
    return not item.is_vec and item.shape[0] == item.shape[1]


def matrix(items: Sequence[T], name: str | None) -> T:
    if name:
        return _named(items, name)
    matrices = [item for item in items if not item.is_vec]
    if not matrices:
        raise Refusal("it holds no matrix, only vectors")
    return matrices[0]


def block(items: Sequence[T], name: str | None, rows: int) -> list[T]:
    chosen = [_named(items, name)] if name else _right_hand_sides(items)
    if not chosen:
        if len(items) > 1 or not items[0].is_full:
            raise Refusal("it holds a matrix and no right-hand sides; FILE:1 reads the matrix as a block")
        chosen = [items[0]]
    limits.check_block((chosen[0].shape[0], sum(item.shape[1] for item in chosen)), rows)
    return chosen


def has_rhs(items: Sequence[Item]) -> bool:
    found = _right_hand_sides(items)
    return is_operator(items[0]) and bool(found) and found[0].shape[0] == items[0].shape[0]


def candidates(items: Sequence[Item], rows: int) -> list[str]:
    fits = (item.shape[0] == rows and not is_operator(item) for item in items)
    return [str(position) for position, fit in enumerate(fits, 1) if fit]


def _right_hand_sides(items: Sequence[T]) -> list[T]:
    """The vectors and blocks after any leading square matrices, up to the first of another height."""
    found: list[T] = []
    for position, item in enumerate(items):
        if is_operator(item) and (position == 0 or not item.is_full):
            if found:
                break
        elif found and item.shape[0] != found[0].shape[0]:
            break
        else:
            found.append(item)
    return found


def _named(items: Sequence[T], name: str) -> T:
    names = {str(position): item for position, item in enumerate(items, 1)}
    names.update(zip(("b", "x0"), _right_hand_sides(items), strict=False))
    if name not in names:
        choices = "".join(f"{key}, " for key in ("b", "x0") if key in names)
        raise Refusal(f"it holds no object {name!r}; choose {choices}a position from 1 to {len(items)}")
    return names[name]
