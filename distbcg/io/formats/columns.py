"""CSV and plain columns, as spreadsheets, pandas, R and print statements write them."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.runtime import Array
from ..errors import Refusal, quoted
from ..source import Source
from ..text import number, open_text

_NUMERIC = re.compile(r"""[\s,;|"'(]*[-+\N{MINUS SIGN}]?[.,]?\d[-+\N{MINUS SIGN}\d\s.,;|"'()eEdDij]*""")
_ONE_COMMA_AT_MOST = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_ONLY_A_DECIMAL = re.compile(r"-0,\d.*|.*,0\d.*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NO_BANNER = "the %%MatrixMarket banner is missing"

Line = tuple[int, str]


def read_matrix(source: Source) -> Any:
    raise Refusal(
        f"{_NO_BANNER}, and it is in no other matrix format; a Matrix Market file starts with "
        "a line such as '%%MatrixMarket matrix coordinate real symmetric'"
    )


def has_rhs(source: Source) -> bool:
    return False


def read_block(source: Source, rows: int) -> Array:
    source.refuse_name()
    with open_text(source) as text:
        stripped = (
            (k, line.replace("\x1a", "").partition("#")[0].strip(" \n\ufeff"))
            for k, line in enumerate(text, 1)
        )
        lines = [(k, line) for k, line in stripped if line.strip(' \t,;|"\xa0') and line.lstrip()[0] != "%"]
    delimiter = _delimiter([line for _, line in lines if _NUMERIC.fullmatch(line)][:1000])
    start = next((k for k, (_, line) in enumerate(lines) if _is_data(_split(line, delimiter))), None)
    if start is None:
        example = f"; line {lines[-1][0]} is {quoted(lines[-1][1])}" if lines else ""
        raise Refusal(f"it holds no rows of numbers only{example}")
    header, lines = lines[start - 1] if start else None, lines[start:]
    names = _split(header[1], delimiter) if header else []
    _refuse_matrix_market(lines, rows)
    if delimiter == "," and len(names) != 2 and _is_one_column(lines):
        delimiter = ";"
    first = _split(lines[0][1], delimiter)
    # pandas numbers the columns that have no names.
    numbered = [cell for cell in first if cell] == [str(j) for j in range(len(first) - (not first[0]))]
    if len(first) > 1 and numbered and (len(lines) == rows + 1 or not first[0]):
        names, lines = first, lines[1:]
    block = _table(lines, delimiter)
    if header and len(block) == rows - 1 and block.shape[1] != rows:
        raise Refusal(
            f"it has {len(block)} rows of numbers, but the matrix has {rows}; "
            f"line {header[0]} is not all numbers and was taken for a header: {quoted(header[1])}"
        )
    return block[:, 1:] if _has_row_numbers(block, names, lines) else block


def block_pieces(mine: Array, rows: int, first: bool) -> Iterator[bytes]:
    """Bare CSV, in the shortest digits that read back exactly. Each number has a point or an exponent."""
    mine = mine[:, None] if mine.ndim == 1 else mine
    spell: Any = (lambda z: f"{z.real!r}{z.imag:+}j") if mine.dtype.kind == "c" else repr
    yield b"".join([(",".join(map(spell, row.tolist())) + "\n").encode() for row in mine])


def _delimiter(lines: list[str]) -> str | None:
    """None stands for white space."""
    lines = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    for mark in ";|":
        if any(mark in line for line in lines):
            return mark
    if any("," in line for line in lines) and not any(re.search(r"\d\s+[-+]?\d", line) for line in lines):
        return ","
    return "\t" if lines and all("\t" in line and " " not in line for line in lines) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _scalar(cell: str) -> complex:
    cell = cell.replace(",", ".")
    try:
        return number(cell)
    except ValueError:
        if "_" in cell or not re.search(r"[\d.][ij]\)?$", cell):
            raise
        return complex(cell.replace("i", "j").replace("+-", "-"))


def _is_data(cells: list[str]) -> bool:
    """A row of data with a bad first cell passes for a title, and then the count of rows is wrong."""
    try:
        _scalar(next(filter(None, cells), "").replace(",", ""))
    except ValueError:
        return False
    return all(not cell or not cell[0].isalpha() or cell.lower() in ("nan", "inf") for cell in cells)


def _refuse_matrix_market(lines: list[Line], rows: int) -> None:
    sizes = lines[0][1].split()
    if len(sizes) not in (2, 3) or not all(word.isdecimal() for word in sizes) or int(sizes[0]) != rows:
        return
    count = int(sizes[2]) if len(sizes) == 3 else rows * int(sizes[1])
    if len(lines) == count + 1 > 1 and (
        len(sizes) == 2 or all(line.split()[0].isdecimal() for _, line in lines)
    ):
        raise Refusal(f"line {lines[0][0]} looks like the sizes of a Matrix Market file, but {_NO_BANNER}")


def _is_one_column(lines: list[Line]) -> bool:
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


def _table(lines: list[Line], delimiter: str | None) -> Array:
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
    margin = width = 0
    point = comma = None
    surely_decimal = delimiter == ";"
    for k, line in lines:
        cells = _split(line, delimiter)
        if not width:
            margin, width = next((j for j, cell in enumerate(cells) if cell), 0), len(cells)
        if len(cells) != width:
            raise Refusal(
                f"line {k} has {len(cells)} column(s), but line {lines[0][0]} has {width}: {quoted(line)}"
            )
        if any(cells[:margin]):
            raise Refusal(f"line {lines[0][0]}: a cell is empty")
        for cell in cells:
            if "," in cell:
                comma = f"line {k}: {quoted(cell)}"
                surely_decimal = surely_decimal or not _THOUSANDS.fullmatch(cell)
            point = point or "." in cell
        if comma and point:
            raise Refusal(f"{comma}: the numbers mix commas and points; use one, and only for decimals")
        yield k, cells[margin:]
    if comma and not surely_decimal:
        raise Refusal(f"{comma}: the comma may mark decimals or thousands; write plain numbers with points")


def _has_row_numbers(block: Array, names: list[str], lines: list[Line]) -> bool:
    """pandas and R put the row's number first, in a column without a name."""
    rows, width = block.shape
    unnamed = len(names) == width and not names[0]
    quoted_alone = lines[0][1].startswith('"1"') and lines[0][1].count('"') == 2
    counting = block[0, 0] in (0, 1) and (block[:, 0] == block[0, 0] + np.arange(rows)).all()
    if width > 1 and unnamed and not counting:
        raise Refusal("its first column has no name and may label the rows; name it or remove it")
    return bool(width > 1 and counting and (unnamed or quoted_alone))
