"""NumPy's .npy, read and written by row ranges."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..._base.runtime import Array
from .. import limits
from ..errors import Refusal
from ..parts import Parts
from ..source import Source, read_array


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    offset: int


def read_header(stream: IO[bytes], size: int | None) -> Header:
    major, _ = np.lib.format.read_magic(stream)
    parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, by_columns, dtype = parse(stream)
    header = Header(shape, by_columns, dtype, stream.tell())
    if min(header.shape, default=0) < 0:
        raise Refusal(f"the header is damaged: it gives the shape {header.shape}")
    end = header.offset + math.prod(header.shape) * header.dtype.itemsize
    if size is not None and end > size and not header.dtype.hasobject:
        raise Refusal(f"the file is truncated: the header claims {end} bytes, and there are {size}")
    return header


def locate_matrix(source: Source) -> Header:
    source.refuse_name()
    with source.open() as stream:
        header = read_header(stream, source.size())
    if header.dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which are never loaded; save a numeric array")
    if header.dtype.kind not in "biufc":
        raise Refusal(f"it holds {header.dtype} data, not numbers")
    return header


def locate_block(source: Source, rows: int) -> Header:
    header = locate_matrix(source)
    limits.check_block(header.shape, rows)
    return header


def matrix_rows(source: Source, header: Header, start: int, stop: int) -> Any:
    return sp.csr_array(limits.scalars(block_rows(source, header, start, stop)))


def block_rows(source: Source, header: Header, start: int, stop: int) -> Array:
    rows, columns = (*header.shape, 1)[:2]
    count = stop - start
    limits.check_dense(count, columns)
    with source.open() as stream:
        if not header.by_columns:
            values = read_array(stream, header.offset, header.dtype, count * columns, start * columns)
            return values.reshape(count, columns)
        block = np.empty((count, columns), header.dtype.newbyteorder("="), order="F")
        for j in range(columns):
            block[:, j] = read_array(stream, header.offset, header.dtype, count, j * rows + start)
        return block


def has_rhs(source: Source) -> bool:
    return False


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    header = io.BytesIO()
    fields = {"descr": block.dtype.str, "fortran_order": False, "shape": block.shape}
    np.lib.format.write_array_header_1_0(header, fields)
    yield header.getvalue() if first else b""
    yield from (part.tobytes(order="C") for part in block.by_rows())
