"""MATLAB files: versions 4 to 7 through SciPy, 7.3 through h5py."""

from __future__ import annotations

import inspect
import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..._base.runtime import PETSc
from .. import variables
from ..errors import Refusal
from ..parts import Parts, Put, spans
from ..source import Source, read_array
from ..variables import Variable
from . import hdf5

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15
_DOUBLE_CLASS, _COMPLEX_FLAG = 6, 0x800
# MATLAB reads a variable of more bytes only from version 7.3.
LARGEST_CLASSIC = 2**31 - 64
_ELEMENT_TYPES = {*range(1, 8), 9, *range(12, 19)}
# Newer SciPy wants to be told which sparse class to return; older ones lack the argument.
_OPTIONS = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}


def read_matrix(source: Source) -> Any:
    with _variables(source) as found:
        return variables.matrix(found, source.name)


def read_block(source: Source, rows: int) -> Any:
    with _variables(source) as found:
        block = variables.block(found, source.name, rows)
    # The format has no one-dimensional arrays, and SciPy saves those as rows.
    return block.T if block.shape == (1, rows) and not sp.issparse(block) else block


def has_rhs(source: Source) -> bool:
    with _variables(source) as found:
        return variables.has_rhs(found)


def candidates(source: Source, rows: int) -> list[str]:
    with _variables(source) as found:
        return variables.candidates(found, rows)


def begin_block(stream: IO[bytes], shape: tuple[int, ...], dtype: Any) -> None:
    """Start a file with one variable X, and seek to the place of its values."""
    rows, columns = (*shape, 1)[:2]
    parts = len(_sides(dtype))
    if _is_classic(rows * columns * parts):
        stream.write(_banner("5.0", 1))
        stream.write(struct.pack("<II", _MATRIX, 40 + parts * (8 + 8 * rows * columns)))
        stream.write(struct.pack("<4I", _UINT32, 8, _DOUBLE_CLASS | _COMPLEX_FLAG * (parts - 1), 0))
        stream.write(struct.pack("<4I", _INT32, 8, rows, columns))
        stream.write(struct.pack("<HH4s", _INT8, 1, b"X"))
        return
    hdf5.library("MATLAB files of 2 GiB or more")
    stored = [("real", "<f8"), ("imag", "<f8")] if parts == 2 else "<f8"
    hdf5.begin_block(stream, (columns, rows), stored, matlab=True)
    values = stream.tell()
    stream.seek(0)
    stream.write(_banner("7.3", 2))
    stream.seek(values)


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    """Column after column. The classic format has all real parts, then all imaginary ones."""
    count, sides = block.rows * block.columns, _sides(block.dtype)
    if not _is_classic(count * len(sides)):
        yield from (
            run.astype(f"<{'c16' if len(sides) == 2 else 'f8'}").tobytes() for run in block.by_columns()
        )
        return
    for side in sides:
        yield struct.pack("<II", _DOUBLE, 8 * count) if first else b""
        for run in block.by_columns(again=side != sides[-1]):
            yield getattr(run, side).astype("<f8").tobytes()


def block_tiles(source: Source, shape: tuple[int, int], put: Put) -> bool:
    """For a file as this build writes it."""
    (rows, columns), sides, head = shape, len(_sides(PETSc.ScalarType)), io.BytesIO()
    if not _is_classic(rows * columns * sides):
        with source.open() as stream:
            is_hdf5 = hdf5.has_signature(stream.read(1024))
        return is_hdf5 and hdf5.block_tiles(source, shape, put, matlab=True)
    begin_block(head, shape, PETSc.ScalarType)
    head.write(struct.pack("<II", _DOUBLE, 8 * rows * columns))
    offsets = [head.tell() + side * (8 * rows * columns + 8) for side in range(sides)]
    with source.open() as stream:
        if source.size() != offsets[-1] + 8 * rows * columns or stream.read(offsets[0]) != head.getvalue():
            return False
        for span in spans(columns, rows):
            real, *rest = (
                read_array(stream, at, "<f8", rows * len(span), rows * span.start) for at in offsets
            )
            put(0, span.start, (real + 1j * rest[0] if rest else real).reshape(-1, rows).T)
    return True


def _sides(dtype: Any) -> tuple[str, ...]:
    return ("real", "imag") if np.dtype(dtype).kind == "c" else ("real",)


def _is_classic(doubles: int) -> bool:
    return 8 * doubles <= LARGEST_CLASSIC


def _banner(version: str, major: int) -> bytes:
    return (
        f"MATLAB {version} MAT-file, written by distbcg".encode().ljust(116)
        + bytes([0] * 9 + [major])
        + b"IM"
    )


@contextmanager
def _variables(source: Source) -> Iterator[dict[str, Variable]]:
    """The numeric variables; the fields of a struct have dotted names."""
    with source.open() as stream:
        major = scipy.io.matlab.matfile_version(stream)[0]
        if major == 1:
            stream.seek(126)
            order = "<" if stream.read(2) == b"IM" else ">"
            _check_elements(stream, order, 128, stream.seek(0, io.SEEK_END))
            stream.seek(0)
        if major < 2:
            yield dict(_classic(stream))
            return
        with hdf5.library("MATLAB v7.3 files").File(stream, "r") as file:
            yield dict(hdf5.matlab_variables(file))


def _check_elements(stream: IO[bytes], order: str, position: int, end: int) -> None:
    """SciPy overlooks a cut in a variable that it skips, and crashes on an element of unknown type."""
    while position < end:
        stream.seek(position)
        kind, size = struct.unpack(f"{order}II", stream.read(8).ljust(8, b"\0"))
        if kind >> 16:
            # Up to four bytes of data sit in the tag itself.
            kind, size = kind & 0xFFFF, 0
        if position + 8 + size > end:
            raise Refusal(f"the file is truncated or damaged: the element at byte {position} is incomplete")
        if kind not in _ELEMENT_TYPES:
            raise Refusal(f"the file is damaged: the element at byte {position} has no known type")
        if kind == _MATRIX:
            _check_elements(stream, order, position + 8, position + 8 + size)
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _classic(stream: IO[bytes]) -> Iterator[tuple[str, Variable]]:
    def load(name: str) -> Any:
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[name], **_OPTIONS)[name]

    for name, shape, kind in scipy.io.whosmat(stream):
        if kind == "struct":
            yield from _fields(name, load(name))
        elif kind in hdf5.MATLAB_NUMBERS:
            yield name, Variable(tuple(map(int, shape)), kind == "sparse", partial(load, name))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc" and 0 not in value.shape:
        yield name, Variable(value.shape, sp.issparse(value), lambda: value)
