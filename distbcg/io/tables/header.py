"""Where a table's numbers begin, and what its header says about their columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._base.runtime import Array
from ..errors import Refusal, quoted
from ..notes import note
from ..source import Source
from . import cells, names
from .cells import Line, is_data, is_number, is_whole, margin, split
from .remarks import without_remarks

NO_BANNER = "the %%MatrixMarket banner is missing"
# Lines that show how a table's numbers are written.
_SAMPLE = 1000


@dataclass(frozen=True)
class Table:
    values: Array
    line_numbers: Sequence[int]
    sample: list[list[str]]  # the cells of the first rows
    header: Line | None
    damaged: Line | None  # a line above the numbers that looks like a row with a bad cell
    names: list[str]  # of each column, of all but the first, or none
    words: frozenset[str]  # what the user says of it
    labelled: bool = False  # whether row labels have been removed


def read_table(source: Source, rows: int | None, words: frozenset[str]) -> Table:
    """`rows` is the height of a block, or None for a matrix."""
    lines, comment = cells.read_lines(source)
    lines = without_remarks(lines, rows)
    delimiter = cells.find_delimiter(lines)
    if labelled := _with_text_labels(lines, delimiter, rows, words):
        return labelled
    start = next((k for k, (_, line) in enumerate(lines) if is_data(split(line, delimiter))), None)
    if start is None:
        example = f"; line {lines[-1][0]} is {quoted(lines[-1][1])}" if lines else ""
        raise Refusal(f"it holds no rows of numbers only{example}")
    if rows is not None and not words:
        _refuse_matrix_market(lines[start:], rows)
    above = lines[:start]
    if "header" in words:
        start = start or 1
    elif _is_numeric_header(lines[start:], delimiter, rows, words):
        start += 1
        while start + 1 < len(lines) and _continues_header(lines[start : start + 2], delimiter):
            start += 1
    header, titles = _header(lines[:start], delimiter)
    body = lines[start:]
    if delimiter == "," and body and len(titles) != 2 and cells.is_one_column(body):
        delimiter = ";"
    values = cells.numbers(body, delimiter)
    sample = [split(line, delimiter) for _, line in body[:_SAMPLE]]
    skip, width = margin(sample[0]), values.shape[1]
    titles = titles[skip:] if header else _names_in_comment(comment, delimiter, width)
    if len(titles) != width and _has_quoted_label(body[0][1]) and width > 1:
        titles = ["", *(titles if len(titles) == width - 1 else ["?"] * (width - 1))]
    if header and delimiter and len(titles) > width:
        note(f"line {header[0]} names {len(titles)} columns, but the rows have {width}")
        titles = titles[:width]
    titles = titles if len(titles) in (width, width - 1) else []
    damaged = None if "header" in words else _damaged_row(above, delimiter, skip + width)
    return Table(values, [k for k, _ in body], [row[skip:] for row in sample], header, damaged, titles, words)


def _damaged_row(above: list[Line], delimiter: str | None, width: int) -> Line | None:
    rows = ((line, split(line[1], delimiter)) for line in above)
    return next((line for line, row in rows if len(row) == width and sum(map(is_number, row)) > 1), None)


def _header(above: list[Line], delimiter: str | None) -> tuple[Line | None, list[str]]:
    if not above:
        return None, []
    rows = [split(line, delimiter) for _, line in above[-4:]]
    last = rows[-1]
    # pandas may give the index's name a line of its own, below the columns' names.
    if len(last) == 1 < len(rows) and '"' not in above[-1][1]:
        upper = rows[-2]
        if margin(upper) == 1 or (delimiter is None and len(upper) > 1):
            return above[-2], upper
    # Units, or further levels of names, may follow the names.
    telling = (
        row for row in rows if len(row) == len(last) and any(map(names.labels_rows, filter(None, row)))
    )
    return above[-1], next(telling, last)


def _names_in_comment(comment: str, delimiter: str | None, width: int) -> list[str]:
    """`numpy.savetxt` writes its header as a comment."""
    spellings = (split(comment.lstrip("#% "), delimiter), split(comment.lstrip("#% "), None))
    return next((found for found in spellings if len(found) == width), [])


def _has_quoted_label(line: str) -> bool:
    """R quotes row names, and no numbers. A decimal comma is another reason for quotes."""
    return line.startswith('"') and line.count('"') == 2 and is_whole(line.split('"')[1])


def _is_numeric_header(
    body: list[Line], delimiter: str | None, rows: int | None, words: frozenset[str]
) -> bool:
    """Whether the first line of numbers names the columns. It must be both surplus and unlike the rest."""
    if len(body) < 2:
        return False
    first, *rest = (split(line, delimiter) for _, line in body[:_SAMPLE])
    given, below = first[margin(first) :], rest[-1][margin(rest[-1]) :]
    surplus = len(body) - (len(given) if rows is None else rows)
    from_zero = given == [str(j) for j in range(len(given))]
    if len(given) < len(below):
        # The corner above the row labels is empty, or left out.
        is_corner = len(first) == len(rest[-1]) or (len(given) + 1 == len(below) and rest[0][0] in ("0", "1"))
        is_sizes = len(first) < len(rest[-1]) and len(set(given)) < len(given)
        return bool(is_corner and not is_sizes and (surplus > 0 or from_zero))
    if len(given) != len(below) or "triplets" in words:
        return False
    # pandas numbers the columns of a list of entries too.
    if from_zero and len(given) == 3 and surplus > 1:
        return len(set(rest[0][:2])) == 1
    if surplus != 1:
        return False
    if not all(map(is_number, given)) or body[0][1].count('"') >= 2 * len(given) > body[1][1].count('"'):
        return True
    whole = [[is_whole(cell) for cell in row if cell] for row in rest]
    if from_zero and (len(given) > 1 or not any(map(any, whole))):
        return True
    if len(given) == 1:
        likely = given[0] in ("0", str(rows))
    else:
        distinct = all(map(is_whole, given)) and len(set(given)) == len(given)
        likely = distinct and not all(all(row[:2]) for row in whole)
    if likely:
        note(
            f"it has one row too many, so line {body[0][0]}, {quoted(body[0][1])}, was taken for the "
            "columns' names; FILE:header confirms it"
        )
    return likely


def _continues_header(pair: list[Line], delimiter: str | None) -> bool:
    """pandas writes a line for each level of the columns' names, and one for the name of the index."""
    line, following = (split(text, delimiter) for _, text in pair)
    if len(line) == 1 < len(following):
        return not is_number(line[0])
    return margin(line) > margin(following)


def _with_text_labels(
    lines: list[Line], delimiter: str | None, rows: int | None, words: frozenset[str]
) -> Table | None:
    """The table, if each row starts with a name or a date. A header or the user must say that it does."""
    body: list[tuple[int, list[str]]] = []
    for k, line in reversed(lines):
        label, *row = split(line, delimiter) or [""]
        if not label or is_number(label) or not is_data(row):
            break
        body.append((k, row))
    start = len(lines) - len(body)
    if len(body) < 2:
        return None
    width = len(body[0][1])
    above = split(lines[start - 1][1], delimiter) if start else []
    # Rows of totals below a table of numbers.
    if len(above) > width and is_number(above[0]):
        return None
    if not start and ("header" in words or len(body) == 1 + (width if rows is None else rows)):
        start, body = 1, body[:-1]
    header, titles = _header(lines[:start], delimiter)
    shown = len(titles) == width or (len(titles) == width + 1 and names.labels_rows(titles[0]))
    if "noindex" in words or not (shown or "index" in words):
        k, line = lines[start]
        raise Refusal(
            f"line {k}: {quoted(split(line, delimiter)[0])} is not a number; "
            "if the first column labels the rows, write FILE:index"
        )
    body.reverse()
    mark = ";" if delimiter == ";" else "\t"
    values = cells.numbers([(k, mark.join(row)) for k, row in body], mark)
    sample = [row for _, row in body[:_SAMPLE]]
    return Table(
        values, [k for k, _ in body], sample, header, None, titles[-width:] * shown, words, labelled=True
    )


def _refuse_matrix_market(lines: list[Line], rows: int) -> None:
    sizes = lines[0][1].split()
    if len(sizes) not in (2, 3) or not all(word.isdecimal() for word in sizes) or int(sizes[0]) != rows:
        return
    count = int(sizes[2]) if len(sizes) == 3 else rows * int(sizes[1])
    if len(lines) == count + 1 > 1 and (
        len(sizes) == 2 or all(line.split()[0].isdecimal() for _, line in lines)
    ):
        raise Refusal(f"line {lines[0][0]} looks like the sizes of a Matrix Market file, but {NO_BANNER}")
