"""What MatView and VecView print: the default form, and `ascii_matlab`."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.runtime import Array
from .. import limits, sequence
from ..errors import Refusal, quoted
from ..notes import note
from ..source import Source
from ..symmetry import expand
from ..tables import cells
from ..tables.cells import Line
from ..text import note_if_cut, open_text

# A file may lack the heading: it is often cut from a log.
START = re.compile(
    r"^[ \t%]*(Mat|Matrix|Vec|Vector) Object:|^[ \t]*row 0:[ \t]*\(|^zzz = \[|^Vec_\w+ = \[|^Process \[0\]",
    re.MULTILINE,
)
_HEADING = re.compile(r"%?\s*(Mat|Matrix|Vec|Vector) Object:")
_SIZE = re.compile(r"%\s*Size = (\d+) (\d+)")
_OPENING = re.compile(r"[^=%]+= *\[")
_ROW = re.compile(r"row (\d+):((?:\s*\(\d+,[^(),]+\))*)")
_PAIR = re.compile(r"\((\d+),\s*([^(),]+?)\s*\)")
_NUMBERS = re.compile(r"(?:\d+:\s*)?([-+]?(?:\d|\.\d|nan|inf).*)", re.IGNORECASE)
_IMAGINARY = re.compile(r"\s+([-+])\s+(\S+?)\s*i\b")
_SKIPPED = re.compile(r"%.*|Process \[\d+\]|.*= zeros\(.*")


@dataclass
class _Text:
    """One object's lines."""

    is_vec: bool
    type: str = ""
    size: tuple[int, int] | None = None
    opening: str = ""  # the line of MATLAB that opens the numbers
    closed: bool = False
    lines: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class _Object:
    values: Any
    is_vec: bool
    is_full: bool
    is_rounded: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape


def read_matrix(source: Source) -> Any:
    return _taken(sequence.matrix(_objects(source), source.name))


def read_block(source: Source, rows: int) -> Any:
    parts = [_taken(item) for item in sequence.block(_objects(source), source.name, rows)]
    return parts[0] if len(parts) == 1 else sp.hstack([sp.coo_array(part) for part in parts])


def has_rhs(source: Source) -> bool:
    return sum(1 for _ in _texts(source)) > 1 and sequence.has_rhs(_objects(source))


def candidates(source: Source, rows: int) -> list[str]:
    return sequence.candidates(_objects(source), rows) if sum(1 for _ in _texts(source)) > 1 else []


def _taken(item: _Object) -> Any:
    if item.is_rounded:
        note("PETSc's default text rounds values to 6 digits; view with ascii_matlab or binary to keep all")
    return item.values


def _objects(source: Source) -> list[_Object]:
    objects = [_parse(text) for text in _texts(source)]
    if not objects:
        raise Refusal("it describes a PETSc object, but holds no values; view it without ascii_info")
    return objects


def _texts(source: Source) -> Iterator[_Text]:
    """The objects that have values. A program's other output may stand between them."""
    text = _Text(is_vec=False)
    raw = ""
    with open_text(source) as stream:
        for k, raw in enumerate(stream, 1):
            line = raw.replace("\x1a", "").strip()
            if heading := _HEADING.match(line):
                yield from [text] * bool(text.lines)
                # A BAIJ matrix prints a second heading, that of its copy.
                if text.lines or not (line.startswith("%") and "baij" in text.type):
                    text = _Text(is_vec=heading[1].startswith("V"))
            elif not text.lines and line.lstrip("% ").startswith("type"):
                text.type = text.type or line
            elif size := _SIZE.match(line):
                text.size = int(size[1]), int(size[2])
            elif _OPENING.fullmatch(line):
                if text.lines:
                    yield text
                    text = _Text(is_vec=True)
                text.opening, text.is_vec = line, text.is_vec or line.startswith("Vec")
            elif line.startswith("Process [") and not text.lines:
                text.is_vec, text.type = True, text.type or "type: mpi"
            elif line and not _SKIPPED.fullmatch(line):
                _add(text, k, line)
    if text.lines and text.lines[-1][0] == k:
        note_if_cut(raw)
    yield from [text] * bool(text.lines)


def _add(text: _Text, k: int, line: str) -> None:
    if text.opening:
        if line.startswith("]"):
            text.closed = True
        elif not text.closed:
            text.lines.append((k, line))
        return
    is_row = line.startswith("row ")
    sparse = bool(text.lines) and text.lines[0][1].startswith("row ")
    if is_row or (text.type and not sparse and not text.closed and _NUMBERS.fullmatch(line)):
        text.lines.append((k, line))
    elif text.lines:
        text.closed = True


def _parse(text: _Text) -> _Object:
    if text.opening and not text.closed:
        raise Refusal(f"the file is truncated: '];' is missing after line {text.lines[-1][0]}")
    lines = [(k, _IMAGINARY.sub(r"\1\2i", line) if "i" in line else line) for k, line in text.lines]
    if lines[0][1].startswith("row "):
        rows, columns, values = _rows(lines)
        shape = len(lines), int(columns.max(initial=0)) + 1
        if not text.type.endswith("dense") and shape[1] > shape[0]:
            raise Refusal(
                f"the file is truncated: it has {shape[0]} rows, and entries in column {shape[1] - 1}"
            )
    elif text.opening.startswith("zzz"):
        rows, columns, values = _triplets(lines)
        shape = text.size or (int(rows.max()) + 1, int(columns.max()) + 1)
    else:
        return _dense(text, lines)
    if rows.max(initial=0) >= shape[0] or columns.max(initial=0) >= shape[1]:
        raise Refusal(f"an index is out of range for a matrix of {shape[0]} x {shape[1]}")
    limits.check_sparse(shape[0], len(values))
    is_full, symmetry = len(values) == shape[0] * shape[1], "general"
    # SBAIJ means the upper triangle. Whether a complex one is Hermitian is not recorded.
    if "sbaij" in text.type and values.dtype.kind != "c":
        upper = rows <= columns
        rows, columns, values, symmetry = rows[upper], columns[upper], values[upper], "symmetric"
    matrix = expand(rows, columns, values, shape, symmetry)
    return _Object(matrix, False, is_full, not text.opening and _is_rounded(values))


def _dense(text: _Text, lines: list[Line]) -> _Object:
    bare = [(k, re.sub(r"^\d+:\s*", "", line)) for k, line in lines] if ":" in lines[0][1] else lines
    values = cells.numbers(bare, None)
    if text.size and text.size != values.shape:
        raise Refusal(f"it claims {text.size[0]} x {text.size[1]} values, but has {values.size}")
    return _Object(values, text.is_vec, True, not text.opening and _is_rounded(values))


def _rows(lines: list[Line]) -> tuple[Array, Array, Array]:
    lengths, columns, words = [], array("q"), []
    for row, (k, line) in enumerate(lines):
        match = _ROW.fullmatch(line)
        if not match or int(match[1]) != row:
            raise Refusal(f"line {k} should be like 'row {row}: (0, 4.)  (1, -1.)', not {quoted(line)}")
        pairs = _PAIR.findall(match[2])
        lengths.append(len(pairs))
        columns.extend(int(column) for column, _ in pairs)
        words += [(k, word) for _, word in pairs]
    values = cells.numbers(words, "\t")[:, 0] if words else np.empty(0)
    return np.repeat(np.arange(len(lines)), lengths), np.array(columns), values


def _triplets(lines: list[Line]) -> tuple[Array, Array, Array]:
    table = cells.numbers(lines, None)
    indices = table[:, :2].real
    if table.shape[1] not in (3, 4) or not ((indices >= 1) & (indices < 2**53) & (indices % 1 == 0)).all():
        raise Refusal(f"the lines from {lines[0][0]} on should each hold a row, a column and a value")
    rows, columns = indices.astype(np.int64).T - 1
    return rows, columns, table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]


def _is_rounded(values: Array) -> bool:
    """Whether the values use all 6 digits that this form prints, and no more."""
    sample = np.abs(values.ravel()[:: values.size // 10_000 + 1].real).tolist()
    return all(float(f"{x:.6g}") == x for x in sample) and any(float(f"{x:.5g}") != x for x in sample)
