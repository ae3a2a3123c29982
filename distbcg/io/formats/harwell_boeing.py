"""Assembled Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..._base.runtime import Array
from .. import limits
from ..errors import Refusal, quoted
from ..source import Source
from ..symmetry import expand
from ..text import note_if_cut, number_on, open_text

HEADER = re.compile(r".*\n[ \t\d]+\n *[rcipq][suhzr][ae](?:[ \t]+\d+){3,4}[ \t]*\n", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:([+-]?\d+)P,?)?(\d*)\(?(?:([+-]?\d+)P,?)?(I|ES|[EDFG])(\d+)(?:\.(\d+))?(?:E\d+)?\)+"
)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


@dataclass(frozen=True)
class _Format:
    per_line: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def parse(cls, text: str) -> _Format:
        match = _FORMAT.fullmatch(text)
        if not match or int(match[2] or 1) == 0 or int(match[5]) == 0:
            raise Refusal(f"the Fortran format {quoted(text)} is not supported")
        decimals = 0 if match[4] == "I" else int(match[6] or 0)
        return cls(int(match[2] or 1), int(match[5]), decimals, int(match[1] or match[3] or 0))

    def value(self, line: int, word: str) -> float:
        value = number_on(line, word)
        if self.decimals and value and "." not in word and np.isfinite(value):
            raise Refusal(f"line {line}: {quoted(word)} needs a decimal point, or Fortran would insert one")
        # A scale factor acts on input only where the exponent is absent.
        if self.scale and word.lstrip("+-").replace(".", "").isdecimal():
            return float(f"{word}e{-self.scale}")
        return value


class _File:
    def __init__(self, text: IO[str], size: int | None) -> None:
        self._text, self._size, self._line = text, size, 0
        self._next()
        cards = self._next().split()
        kind, *sizes = self._next().lower().split()
        self.field, self.symmetry = kind[0], _SYMMETRIES[kind[1]]
        self.rows, self.columns, self.count = map(int, sizes[:3])
        if kind[2] == "e":
            raise Refusal(f"it holds unassembled element matrices (type {kind.upper()}); assemble them first")
        if self.field == "q":
            raise Refusal(f"it holds a pattern whose values are in another file (type {kind.upper()})")
        self._formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", self._next().upper().replace(" ", ""))
        self.rhs_kind, self.rhs_count, self.rhs_entries = "", 0, 0
        if len(cards) > 4 and int(cards[4]):
            line = self._next()
            match = re.fullmatch(r" *([FM][A-Z ]{0,2}) *(\d+)(?: +(\d+))?\s*", line.upper())
            if not match:
                raise Refusal(f"line 5 should describe the right-hand sides, not {quoted(line)}")
            self.rhs_kind, self.rhs_count, self.rhs_entries = match[1], int(match[2]), int(match[3] or 0)

    def matrix(self) -> Any:
        rows, columns = self._structure(self.columns, self.count)
        values = np.ones(self.count) if self.field == "p" else self._values(self.count, 2)
        return expand(rows, columns, values, (self.rows, self.columns), self.symmetry)

    def vectors(self, name: str) -> Any:
        """Call after `matrix`: the right-hand sides come next, then the guesses, then the solutions."""
        names = ["b"] + ["x0"] * ("G" in self.rhs_kind) + ["x"] * ("X" in self.rhs_kind)
        if name not in names:
            raise Refusal(f"it holds no vectors {name!r} after the matrix, only {', '.join(names)}")
        shape = (self.rows, self.rhs_count)
        for part in names[: names.index(name) + 1]:
            if part == "b" and self.rhs_kind[0] == "M":
                rows, columns = self._structure(self.rhs_count, self.rhs_entries)
                block = expand(rows, columns, self._values(self.rhs_entries, 3), shape, "general")
            else:
                block = self._values(self.rows * self.rhs_count, 3).reshape(shape, order="F")
        return block

    def _structure(self, columns: int, count: int) -> tuple[Array, Array]:
        self._check_room(columns + 1 + count)
        limits.check_sparse(self.rows, count)
        pointers = self._numbers(columns + 1, self._format(0), _integer, "q")
        if pointers[0] != 1 or pointers[-1] != count + 1 or (np.diff(pointers) < 0).any():
            raise Refusal(f"the column pointers do not rise from 1 to {count + 1}")
        rows = self._numbers(count, self._format(1), _integer, "q")
        if len(wrong := rows[(rows < 1) | (rows > self.rows)]):
            raise Refusal(f"the row index {wrong[0]} is out of range (1 to {self.rows})")
        return rows - 1, np.repeat(np.arange(columns), np.diff(pointers))

    def _values(self, count: int, position: int) -> Array:
        # A pattern may leave out the format of its values.
        form = self._format(2 if self.field == "p" and len(self._formats) == 3 else position)
        reals = 2 if self.field == "c" else 1
        self._check_room(reals * count)
        return self._numbers(reals * count, form, form.value, "d").view(complex if reals == 2 else float)

    def _check_room(self, count: int) -> None:
        if self._size is not None and count > self._size:
            raise Refusal(
                f"the header claims {count} numbers, more than {self._size} bytes can hold; is it truncated?"
            )

    def _format(self, position: int) -> _Format:
        if position >= len(self._formats):
            raise Refusal(f"line 4 should hold {position + 1} Fortran formats, but has {len(self._formats)}")
        return _Format.parse(self._formats[position])

    def _numbers(self, count: int, form: _Format, convert: Callable[[int, str], Any], code: str) -> Array:
        numbers = array(code)
        while len(numbers) < count:
            line = self._next()
            due = min(form.per_line, count - len(numbers))
            if not line.endswith("\n") and len(line) < due * form.width:
                raise Refusal(f"the file is truncated in line {self._line}")
            # Writers in other languages miss the declared width; full fields touch each other.
            words = line.split()
            if len(words) != due or max(map(len, words)) > form.width:
                words = [line[k * form.width : (k + 1) * form.width].strip() for k in range(due)]
                if not all(words):
                    raise Refusal(f"line {self._line} should hold {due} numbers, not {quoted(line)}")
                words = [re.sub(r"(?<=[EDed]) ", "+", word) for word in words]
            numbers.extend([convert(self._line, word) for word in words])
        return np.array(numbers)

    def _next(self) -> str:
        while line := self._text.readline():
            self._line += 1
            # Only the title may be blank.
            if self._line == 1 or line.strip():
                if not line.endswith("\n"):
                    note_if_cut(line)
                return line
        raise Refusal(f"the file is truncated after line {self._line}")


def _integer(line: int, word: str) -> int:
    if not word.lstrip("+-").isdecimal() or len(word) > 18:
        raise Refusal(f"line {line}: {quoted(word)} is not an index")
    return int(word)


def read_matrix(source: Source) -> Any:
    source.refuse_name()
    with open_text(source) as text:
        file = _File(text, source.size())
        limits.check_square((file.rows, file.columns))
        return file.matrix()


def read_block(source: Source, rows: int) -> Any:
    with open_text(source) as text:
        file = _File(text, source.size())
        if file.rhs_count:
            file.matrix()
            return file.vectors(source.name or "b")
        if file.rows == file.columns:
            raise Refusal("it holds a matrix and no right-hand sides")
        source.refuse_name()
        limits.check_block((file.rows, file.columns), rows)
        return file.matrix()


def has_rhs(source: Source) -> bool:
    with open_text(source) as text:
        return _File(text, source.size()).rhs_count > 0
