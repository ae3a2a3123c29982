"""Lines of text as cells and numbers, as spreadsheets, pandas, R and print statements write them."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._base.runtime import Array
from ..errors import Refusal, quoted
from ..source import Source
from ..text import note_if_cut, number, open_text

NUMERIC = re.compile(r"""[\s,;|"'(]*[-+\N{MINUS SIGN}]?[.,]?\d[-+\N{MINUS SIGN}\d\s.,;|"'()eEdDij]*""")
# The errors of a spreadsheet are no comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_ONE_COMMA_AT_MOST = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_ONLY_A_DECIMAL = re.compile(r"-0,\d.*|.*,0\d.*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Line = tuple[int, str]


def read_lines(source: Source) -> tuple[list[Line], str]:
    """The lines that hold something, with their numbers, and the last comment before the first of them."""
    lines: list[Line] = []
    raw = comment = ""
    with open_text(source) as text:
        for k, raw in enumerate(text, 1):
            line = (_COMMENT.sub("", raw) if "#" in raw else raw).replace("\x1a", "").strip(" \n\ufeff")
            if line.strip(' \t,;|"\xa0') and not line.startswith("```") and line.lstrip()[0] != "%":
                lines.append((k, line))
            elif not lines and raw.lstrip().startswith(("#", "%")):
                comment = raw.strip()
    note_if_cut(raw)
    return lines, comment


def find_delimiter(lines: list[Line]) -> str | None:
    """None stands for white space."""
    numeric = islice((line for _, line in lines if NUMERIC.fullmatch(line)), 1000)
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in numeric]
    if not sample and lines:
        # Each row has a label.
        return next((mark for mark in ";|\t," if mark in re.sub(r'"[^"]*"', "", lines[-1][1])), None)
    for mark in ";|":
        if any(mark in line for line in sample):
            return mark
    if any("," in line for line in sample) and not any(re.search(r"\d\s+[-+]?\d", line) for line in sample):
        return ","
    return "\t" if sample and all("\t" in line and " " not in line for line in sample) else None


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line if delimiter else " ".join(line.split())
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def margin(cells: list[str]) -> int:
    """The number of empty cells before the first one that holds something."""
    return next((j for j, cell in enumerate(cells) if cell), 0)


def is_whole(cell: str) -> bool:
    """Whether it is written as an integer: 2, but not 2.0."""
    return cell.lstrip("+-").isdecimal()


def is_number(cell: str) -> bool:
    try:
        _scalar(cell.replace(",", ""))
    except ValueError:
        return False
    return True


def is_data(cells: list[str]) -> bool:
    """A row of data with a bad first cell passes for a title, and then the count of rows is wrong."""
    return is_number(next(filter(None, cells), "")) and all(
        not cell or not cell[0].isalpha() or cell.lower() in ("nan", "inf") for cell in cells
    )


def is_one_column(lines: list[Line]) -> bool:
    """Whether lines such as 1,5 hold one number each."""
    if not all(_ONE_COMMA_AT_MOST.fullmatch(line) for _, line in lines):
        return False
    if any(_ONLY_A_DECIMAL.fullmatch(line) for _, line in lines) or any(
        "," not in line for _, line in lines[:-1]
    ):
        return True
    raise Refusal(
        f"line {lines[0][0]}: {quoted(lines[0][1])} may be two columns or one decimal number; "
        "add a header row such as 'b1,b2' for two columns, or write decimal points"
    )


def numbers(lines: list[Line], delimiter: str | None) -> Array:
    if lines:
        # NumPy reads plain real numbers many times faster, and refuses all else.
        with suppress(ValueError):
            return np.loadtxt((line for _, line in lines), delimiter=delimiter, comments=None, ndmin=2)
    real, imaginary = array("d"), array("d")
    count = 0
    for k, cells in _rows(lines, delimiter):
        count += 1
        for cell in cells:
            try:
                value = _scalar(cell)
            except ValueError:
                cause = f"{quoted(cell)} is not a number" if cell else "a cell is empty"
                raise Refusal(f"line {k}: {cause}") from None
            real.append(value.real)
            imaginary.append(value.imag)
    if not count:
        raise Refusal("it holds no rows of numbers")
    values = np.column_stack([real, imaginary]).view(complex) if any(imaginary) else np.array(real)
    return values.reshape(count, -1)


def _rows(lines: list[Line], delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Rows of equal length that agree on their decimal mark, without a margin of empty columns."""
    skip = width = 0
    point = comma = None
    surely_decimal = delimiter == ";"
    for k, line in lines:
        cells = split(line, delimiter)
        if not width:
            skip, width = margin(cells), len(cells)
        if len(cells) != width:
            raise Refusal(
                f"line {k} has {len(cells)} column(s), but line {lines[0][0]} has {width}: {quoted(line)}"
            )
        if any(cells[:skip]):
            raise Refusal(f"line {lines[0][0]}: a cell is empty")
        for cell in cells:
            if "," in cell:
                comma = f"line {k}: {quoted(cell)}"
                surely_decimal = surely_decimal or not _THOUSANDS.fullmatch(cell)
            point = point or "." in cell
        if comma and point:
            raise Refusal(f"{comma}: the numbers mix commas and points; use one, and only for decimals")
        yield k, cells[skip:]
    if comma and not surely_decimal:
        raise Refusal(f"{comma}: the comma may mark decimals or thousands; write plain numbers with points")


def _scalar(cell: str) -> complex:
    cell = cell.replace(",", ".")
    try:
        return number(cell)
    except ValueError:
        if "_" in cell or not re.search(r"[\d.][ij]\)?$", cell):
            raise
        return complex(cell.replace("i", "j").replace("+-", "-"))
