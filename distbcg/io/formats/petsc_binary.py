"""PETSc's binary format, read and written by row ranges.

MatLoad reads only its own build's index and scalar sizes, and on a damaged file it can fail on some
ranks while the others wait. Reading here avoids both.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..._base.runtime import Array, PETSc
from .. import limits, sequence
from ..errors import Refusal
from ..parts import Parts
from ..source import Source, read_array
from . import petsc_info

_VEC, _MAT, _IS = 1211214, 1211216, 1211218
_CLASSES = range(1211211, 1211226)
_DENSE = -1
# Stands for a count of entries that the header's integers cannot hold.
_TOO_MANY = (2**31 - 1, 2**63 - 1)
_LENGTHS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Stored:
    """A Mat or a Vec in a file."""

    shape: tuple[int, int]
    entries: int  # _DENSE if the values follow row by row, without indices
    offset: int  # of what follows the header
    index: np.dtype[Any]
    scalar: np.dtype[Any]
    is_vec: bool
    block_size: int = 1

    @property
    def values_offset(self) -> int:
        return self.offset + (self.entries != _DENSE) * (self.shape[0] + self.entries) * self.index.itemsize

    @property
    def end(self) -> int:
        count = self.shape[0] * self.shape[1] if self.entries == _DENSE else self.entries
        return self.values_offset + count * self.scalar.itemsize

    @property
    def is_full(self) -> bool:
        return self.entries in (_DENSE, self.shape[0] * self.shape[1])


def index_type(head: bytes) -> np.dtype[Any] | None:
    """The type of a PETSc file's integers; None for any other file."""
    for size in (4, 8):
        if int.from_bytes(head[:size], "big") in _CLASSES:
            return np.dtype(f">i{size}")
    return None


def locate_matrix(source: Source) -> Stored:
    objects = _contents(source)
    stored = sequence.matrix(objects, source.name)
    position = sum(map(sequence.is_operator, objects[: objects.index(stored)]))
    return replace(stored, block_size=petsc_info.block_size(source, position, stored.shape[0]))


def locate_block(source: Source, rows: int) -> list[Stored]:
    return sequence.block(_contents(source), source.name, rows)


def has_rhs(source: Source) -> bool:
    return sequence.has_rhs(_contents(source))


def candidates(source: Source, rows: int) -> list[str]:
    return sequence.candidates(_contents(source), rows)


def matrix_rows(source: Source, stored: Stored, start: int, stop: int) -> Any:
    with source.open() as stream:
        mine = _rows(stream, stored, start, stop)
    return mine if sp.issparse(mine) else sp.csr_array(mine)


def block_rows(source: Source, chosen: list[Stored], start: int, stop: int) -> Any:
    """Sparse, unless every entry is stored."""
    if is_full := all(stored.is_full for stored in chosen):
        limits.check_dense(stop - start, sum(stored.shape[1] for stored in chosen))
    with source.open() as stream:
        parts = [_rows(stream, stored, start, stop) for stored in chosen]
    if not is_full:
        return sp.hstack([sp.csr_array(part) for part in parts], format="csr")
    parts = [part.toarray() if sp.issparse(part) else part for part in parts]
    return np.hstack(parts) if len(parts) > 1 else parts[0]


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    header = [_VEC, block.rows] if len(block.shape) == 1 else [_MAT, *block.shape, _DENSE]
    yield _big_endian(header if first else [], PETSc.IntType)
    yield from (_big_endian(part, PETSc.ScalarType) for part in block.by_rows())


def matrix_pieces(
    csr: tuple[Array, Array, Array], shape: tuple[int, int], entries: int, first: bool
) -> Iterator[bytes]:
    pointers, columns, values = csr
    count = min(entries, np.iinfo(PETSc.IntType).max)
    yield _big_endian([_MAT, *shape, count] if first else [], PETSc.IntType)
    yield _big_endian(np.diff(pointers), PETSc.IntType)
    yield _big_endian(columns, PETSc.IntType)
    yield _big_endian(values, PETSc.ScalarType)


def _big_endian(values: Any, dtype: Any) -> bytes:
    return np.asarray(values, np.dtype(dtype).newbyteorder(">")).tobytes(order="C")


def _contents(source: Source) -> list[Stored]:
    """The format does not record its scalar type: it is the one with which the objects fill the file."""
    with source.open() as stream:
        index = index_type(stream.read(8))
        assert index is not None
        size = stream.seek(0, io.SEEK_END)
        attempts = []
        for scalar in (">f8", ">c16", ">f4"):
            objects, cause = _walk(stream, size, index, np.dtype(scalar))
            if cause is None and not (scalar == ">f4" and len(objects) == 1 and _halved(stream, objects[0])):
                if not objects:
                    raise Refusal("it is a PETSc file, but starts with neither a Mat nor a Vec")
                return objects
            if cause is not None:
                attempts.append((len(objects), cause))
    raise Refusal(max(attempts, key=lambda attempt: attempt[0])[1])


def _walk(stream: IO[bytes], size: int, index: Any, scalar: Any) -> tuple[list[Stored], str | None]:
    """The objects whose headers were found, and why they do not fill the file."""
    objects: list[Stored] = []
    position = 0
    while position < size:
        header = [
            int(i) for i in read_array(stream, position, index, min(4, (size - position) // index.itemsize))
        ]
        if header and header[0] not in _CLASSES:
            return objects, f"the file is damaged or truncated: no PETSc object starts at byte {position}"
        if header and header[0] not in (_VEC, _MAT, _IS):
            return objects, None
        length = 4 if header[:1] == [_MAT] else 2
        if len(header) < length:
            return objects, f"the file is truncated in the header at byte {position}"
        rows, columns, entries = header[1:] if length == 4 else (header[1], 1, _DENSE)
        if min(rows, columns) < 0 or entries < _DENSE:
            return objects, f"the header at byte {position} is damaged: it gives a negative size"
        position += length * index.itemsize
        if entries in _TOO_MANY:
            if position + rows * index.itemsize > size:
                return objects, f"the file is truncated in the row lengths at byte {position}"
            if (entries := _entries_before(stream, position, index, rows)) < 0:
                return objects, f"the row lengths at byte {position} are damaged: their sum is negative"
        if header[0] == _IS:
            position += rows * index.itemsize
        else:
            stored = Stored((rows, columns), entries, position, index, scalar, header[0] == _VEC)
            # PETSc's own samples follow a complex system with real vectors of other lengths.
            if scalar.kind == "c" and objects and rows != objects[0].shape[0]:
                real = replace(stored, scalar=np.dtype(">f8"))
                stream.seek(min(real.end, size))
                if index_type(stream.read(8)) is not None:
                    stored, scalar = real, real.scalar
            objects.append(stored)
            position = stored.end
    if position > size:
        return objects, f"the file is truncated: its headers claim {position} bytes, and there are {size}"
    return objects, None


def _halved(stream: IO[bytes], stored: Stored) -> bool:
    """Whether these single-precision values are really doubles, cut off at exactly half their length.

    The first word of a double reads as a moderate single, and the second as zero or as noise.
    """
    count = min(4096, (stored.end - stored.values_offset) // 4)
    words = np.abs(read_array(stream, stored.values_offset, stored.scalar, count))
    high, low = words[::2], words[1::2]
    with np.errstate(invalid="ignore"):
        moderate = ((high == 0) | ((high > 2.0**-8) & (high < 2.0**9))).all()
        return bool(moderate and (not low.any() or not ((low == 0) | ((low > 1e-10) & (low < 1e10))).all()))


def _entries_before(stream: IO[bytes], offset: int, index: Any, row: int) -> int:
    """The sum of the row lengths, which start at this offset."""
    return sum(
        int(read_array(stream, offset, index, min(_LENGTHS_AT_ONCE, row - low), low).sum(dtype=np.int64))
        for low in range(0, row, _LENGTHS_AT_ONCE)
    )


def _rows(stream: IO[bytes], stored: Stored, start: int, stop: int) -> Any:
    (rows, columns), count = stored.shape, stop - start
    if stored.entries == _DENSE:
        limits.check_dense(count, columns)
        values = read_array(stream, stored.offset, stored.scalar, count * columns, start * columns)
        return values.reshape(count, columns)
    limits.check_sparse(count, 0)
    before = _entries_before(stream, stored.offset, stored.index, start)
    lengths = read_array(stream, stored.offset, stored.index, count, start)
    pointers = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    mine = int(pointers[-1])
    left = stored.entries - before - mine
    if (lengths < 0).any() or before < 0 or left < 0 or (stop == rows and left):
        raise Refusal(f"the file is damaged: its row lengths do not add up to {stored.entries} entries")
    limits.check_sparse(count, mine)
    indices = read_array(stream, stored.offset, stored.index, mine, rows + before)
    if len(wrong := indices[(indices < 0) | (indices >= columns)]):
        raise Refusal(f"the column index {wrong[0]} is out of range (0 to {columns - 1})")
    values = read_array(stream, stored.values_offset, stored.scalar, mine, before)
    if mine < 2**31:
        pointers = pointers.astype(indices.dtype)
    return sp.csr_array((values, indices, pointers), shape=(count, columns))
