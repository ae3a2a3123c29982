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

from .. import limits, variables
from ..errors import Refusal
from ..source import Source
from ..variables import Variable

_NUMERIC = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
_MATRIX, _COMPRESSED = 14, 15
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
        return len(found) > 1 and bool(variables.right_hand_sides(found))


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
        try:
            import h5py
        except ImportError:
            raise Refusal("MATLAB v7.3 files need h5py: pip install h5py") from None
        with h5py.File(stream, "r") as file:
            yield dict(_hdf5(file, ""))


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
        elif kind in _NUMERIC:
            yield name, Variable(tuple(map(int, shape)), kind == "sparse", partial(load, name))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc" and 0 not in value.shape:
        yield name, Variable(value.shape, sp.issparse(value), lambda: value)


def _hdf5(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
    for key, node in group.items():
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind == "struct":
            yield from _hdf5(node, f"{prefix}{key}.")
        elif "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield prefix + key, Variable(shape, True, partial(_hdf5_sparse, node, shape))
        elif kind in _NUMERIC and "MATLAB_empty" not in node.attrs:
            yield prefix + key, Variable(node.shape[::-1], False, partial(_hdf5_dense, node))


def _hdf5_dense(dataset: Any) -> Any:
    limits.check_memory(3 * int(dataset.size) * dataset.dtype.itemsize, f"{dataset.size} values")
    values = dataset[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _hdf5_sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return sp.coo_array(shape)
    rows, pointers = (_hdf5_dense(group[key]).astype(np.int64) for key in ("ir", "jc"))
    return sp.csc_array((_hdf5_dense(group["data"]), rows, pointers), shape=shape)
