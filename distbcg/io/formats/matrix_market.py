"""Matrix Market, with its vector objects and the vectors that Lis appends to a matrix."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..entries import EntryReader
from ..errors import Refusal, quoted
from ..parts import Parts, Put, spans
from ..source import Source
from ..symmetry import expand
from ..text import open_utf8

BANNER = re.compile(r"[\s\ufeff]*%+[ \t]*matrix ?market\b(.*)", re.IGNORECASE)
_REALS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    bounds: tuple[int, ...]  # of each index on a line; none in the array layout
    count: int
    reals: int
    symmetry: str
    appended: tuple[str, ...]


def read_matrix(source: Source) -> Any:
    source.refuse_name()
    with open_utf8(source) as text:
        reader = EntryReader(text)
        header = _header(reader, source)
        limits.check_square(header.shape)
        return _body(reader, header)[0]


def read_block(source: Source, rows: int) -> Any:
    with open_utf8(source) as text:
        reader = EntryReader(text)
        header = _header(reader, source)
        if not header.appended:
            source.refuse_name()
            limits.check_block(header.shape, rows)
            return _body(reader, header)[0]
        name = {None: "b", "x0": "x"}.get(source.name, source.name)
        if name not in header.appended:
            raise Refusal(f"it holds no vector {name!r} after the matrix, only {', '.join(header.appended)}")
        return _body(reader, header)[1][name]


def has_rhs(source: Source) -> bool:
    with open_utf8(source) as text:
        return "b" in _header(EntryReader(text), source).appended


def candidates(source: Source, rows: int) -> list[str]:
    with open_utf8(source) as text:
        return list(_header(EntryReader(text), source).appended)


def is_operator(source: Source) -> bool:
    """Whether it holds a sparse square matrix, which is hardly meant as a block."""
    with open_utf8(source) as text:
        header = _header(EntryReader(text), source)
    return bool(header.bounds) and header.shape[0] == header.shape[1]


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    """The header, then column after column, in the shortest digits that read back exactly."""
    field = "complex" if block.dtype.kind == "c" else "real"
    header = f"%%MatrixMarket matrix array {field} general\n{block.rows} {block.columns}\n"
    yield header.encode() if first else b""
    for column in block.by_columns():
        values: Any = column.tolist()
        if field == "complex":
            yield "".join([f"{z.real!r} {z.imag!r}\n" for z in values]).encode()
        else:
            yield "".join([f"{x!r}\n" for x in values]).encode()


def block_tiles(source: Source, shape: tuple[int, int], put: Put) -> bool:
    """For a general array."""
    rows, columns = shape
    with open_utf8(source) as text:
        reader = EntryReader(text)
        header = _header(reader, source)
        if header.bounds or (header.shape, header.symmetry) != (shape, "general"):
            return False
        for span in spans(columns, rows):
            values = reader.run(range(rows * span.start, rows * span.stop), header.count, header.reals)
            put(0, span.start, values.reshape(-1, rows).T)
        _finish(reader, header)
    return True


def _banner(reader: EntryReader) -> list[str]:
    while line := reader.raw_line():
        if match := BANNER.match(line):
            words = match[1].lower().replace("_", "-").split()
            words += ["general"] * (len(words) == 3)
            known = (("matrix", "vector"), ("coordinate", "array"), tuple(_REALS), _SYMMETRIES)
            if len(words) != len(known):
                raise Refusal(f"the banner should name object, layout, field and symmetry: {quoted(line)}")
            for word, choices in zip(words, known, strict=True):
                if word not in choices:
                    raise Refusal(f"the banner has {quoted(word)} in place of one of {', '.join(choices)}")
            if words[1:3] == ["array", "pattern"]:
                raise Refusal("the banner declares an array without values (pattern)")
            return words
    raise Refusal("the %%MatrixMarket banner is missing")


def _header(reader: EntryReader, source: Source) -> _Header:
    kind, layout, field, symmetry = _banner(reader)
    words = reader.words()
    if not words:
        raise Refusal("the file is truncated: it ends before the line of sizes")
    sparse = layout == "coordinate"
    dimensions = 1 if kind == "vector" and len(words) <= 1 + sparse else 2
    lis = sparse and len(words) == 5 and set(words[3:]) <= {"0", "1"}
    if not (lis or len(words) == dimensions + sparse) or not all(word.isdecimal() for word in words):
        expected = ", ".join(["rows", "columns"][:dimensions] + ["entries"] * sparse)
        raise Refusal(f"line {reader.line} should give the sizes ({expected}), not {quoted(' '.join(words))}")
    sizes = [int(word) for word in words]
    rows, columns = sizes[0], sizes[1] if dimensions == 2 else 1
    if symmetry != "general" and rows != columns:
        raise Refusal(f"it is declared {symmetry}, but {rows} x {columns} is not square")
    if sparse:
        count = sizes[dimensions]
    elif symmetry == "general":
        count = rows * columns
    else:
        count = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    bounds = tuple(sizes[:dimensions]) if sparse else ()
    size = source.size()
    if size is not None and 2 * count * (len(bounds) + _REALS[field]) > size:
        raise Refusal(f"the header claims {count} entries, more than {size} bytes can hold; is it truncated?")
    if sparse:
        limits.check_sparse(rows, count if symmetry == "general" else 2 * count)
    appended = tuple(name for name, flag in zip("bx", sizes[3:], strict=False) if flag)
    return _Header((rows, columns), bounds, count, _REALS[field], symmetry, appended)


def _finish(reader: EntryReader, header: _Header) -> None:
    if reader.words():
        raise Refusal(f"line {reader.line}: there are more entries than the {header.count} in the header")
    reader.finish()


def _body(reader: EntryReader, header: _Header) -> tuple[Any, dict[str, Any]]:
    rows, columns = header.shape
    if not header.bounds:
        limits.check_dense(rows, columns)
    indices, values = reader.entries(header.count, header.bounds, header.reals)
    vectors = {}
    for name in header.appended:
        (where,), entries = reader.entries(rows, (rows,), header.reals or 1)
        vectors[name] = sp.coo_array((entries, (where, np.zeros_like(where))), shape=(rows, 1))
    _finish(reader, header)
    if not header.bounds:
        if header.symmetry == "general":
            return values.reshape(columns, rows).T, vectors
        indices = list(np.triu_indices(rows, int(header.symmetry == "skew-symmetric")))[::-1]
    elif len(indices) == 1:
        indices.append(np.zeros_like(indices[0]))
    return expand(indices[0], indices[1], values, header.shape, header.symmetry), vectors
