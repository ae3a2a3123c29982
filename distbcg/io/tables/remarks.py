"""Columns of text beside a table's numbers, which are dropped with a warning."""

from __future__ import annotations

import re
from itertools import islice, zip_longest

from ..errors import quoted
from ..notes import note
from .cells import NUMERIC, Line, find_delimiter, is_number

# A line without these holds no remark. Most tables have none, and must be read fast.
_OTHER_THAN_NUMBERS = re.compile(r"""[^-+\d\s.,;|"'()eEdDij\N{MINUS SIGN}]""")
# What stands where a number was meant: one that is missing, has a unit, or is damaged.
_MEANT_AS_NUMBER = re.compile(
    r"#.*|n/?a|null|none|true|false|[-?*.]+"
    r"|[$€£]?[-+\N{MINUS SIGN}]?[.,]?\d[\d.,]*(e[-+]?\d+)?\s?[^\s/:-]{0,5}",
    re.I,
)
_TITLE = re.compile(r"(remark|comment|note|description|text)s?", re.I)


def without_remarks(lines: list[Line], rows: int | None) -> list[Line]:
    """`rows` is the height of a block, or None for a matrix. Labels before the numbers stay."""
    texts = [k for k, (_, line) in enumerate(lines) if _OTHER_THAN_NUMBERS.search(line)]
    if not any(re.search(r"\d", lines[k][1]) and (k or NUMERIC.match(lines[k][1])) for k in texts):
        return lines
    starts = ((k, found[0].strip()) for k, line in lines if (found := NUMERIC.match(line)))
    delimiter = find_delimiter(list(islice(starts, 1000)) or lines)
    begun = (k for k, (_, line) in enumerate(lines) if _is_row(_cells(line, delimiter), delimiter))
    if texts[-1] < (first := next(begun, len(lines))):
        return lines
    table = [_cells(line, delimiter) for _, line in lines]
    if texts[-1] == first and not _counts_as_row(table[first:], rows):  # a title may begin with a number
        return lines
    header = table[first - 1] if first else []
    # R leaves out the name of the row labels.
    lacks_corner = bool(header) and header[0].strip('" ') != "" and _has_label(table[first], header)
    names = [""] * lacks_corner + [cell.strip().strip('"') for cell in header]
    if not (dropped := _columns_of_text(table[first:], names, delimiter)):
        return lines
    cells = ((k, "".join(table[k][dropped[0] :][:1]).strip()) for k in range(first, len(table)))
    k, example = next((k, cell) for k, cell in cells if cell)
    note(f"column {dropped[0] + 1} holds text, as {quoted(example)} on line {lines[k][0]}, and was dropped")

    def kept(k: int) -> str:
        shift = lacks_corner and k < first
        return (delimiter or " ").join(cell for j, cell in enumerate(table[k], shift) if j not in dropped)

    return [(number, kept(k)) for k, (number, _) in enumerate(lines) if kept(k).strip()]


def _cells(line: str, delimiter: str | None) -> list[str]:
    """With their quotes."""
    if delimiter is None:
        return re.findall(r'"[^"]*"?|\S+', line)
    mark = re.escape(delimiter)
    return re.findall(
        rf'(?:^|{mark})( *(?:"[^"]*"?)*[^{mark}]*)', line if line[0] != delimiter else f" {line}"
    )


def _is_number(cell: str) -> bool:
    return is_number(cell.strip().strip("\"'"))


def _is_row(row: list[str], delimiter: str | None) -> bool:
    """Where white space parts the cells, a title such as "Run 3" could pass for a row with a label."""
    return any(map(_is_number, [cell for cell in row if cell.strip()][: 2 if delimiter else 1]))


def _has_label(row: list[str], header: list[str]) -> bool:
    return row[0].startswith('"') and len(row) == len(header) + 1


def _counts_as_row(body: list[list[str]], rows: int | None) -> bool:
    if rows is not None:
        return len(body) == rows
    numbers = [cell for cell in body[-1] if cell.strip()]
    return len(body[0]) > len(numbers) > 1 and all(map(_is_number, body[0][: len(numbers)]))


def _columns_of_text(body: list[list[str]], names: list[str], delimiter: str | None) -> list[int]:
    dropped: list[int] = []
    has_numbers = False
    for j, column in enumerate(zip_longest(*body, fillvalue="")):
        cells = [text for cell in column if (text := cell.strip().strip("\"'"))]
        numbers = sum(map(is_number, cells))
        # A remark may hold the delimiter, and with spaces it may well end in a number.
        if j - 1 in dropped and (delimiter is None or 2 * numbers < len(body)):
            is_text = True
        elif j < len(names) and _TITLE.fullmatch(names[j]):
            is_text = numbers < len(cells)
        else:
            is_text = not numbers and 2 * sum(bool(_MEANT_AS_NUMBER.fullmatch(c)) for c in cells) < len(cells)
        dropped += [j] * (is_text and has_numbers)
        has_numbers = has_numbers or numbers > 0
    return dropped
