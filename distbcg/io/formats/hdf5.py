"""HDF5 through h5py: plain datasets, sparse matrices as groups, and MATLAB's conventions for both."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..._base.runtime import Array
from .. import limits, variables
from ..errors import Refusal
from ..parts import Parts, Put, spans
from ..source import Source
from ..variables import Variable

MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PARTS = {("real", "imag"), ("re", "im"), ("r", "i")}


def has_signature(head: bytes) -> bool:
    """It follows a block for the user, of 0, 512, 1024, ... bytes."""
    return any(head.startswith(_SIGNATURE, place) for place in (0, *(512 << k for k in range(7))))


def library(purpose: str = "HDF5 files") -> Any:
    try:
        import h5py
    except ImportError:
        raise Refusal(f"{purpose} need h5py: pip install h5py") from None
    return h5py


def read_matrix(source: Source) -> Any:
    with _variables(source) as found:
        return variables.matrix(found, _name(source))


def read_block(source: Source, rows: int) -> Any:
    with _variables(source) as found:
        return variables.block(_with_grids(found, rows), _name(source), rows)


def has_rhs(source: Source) -> bool:
    with _variables(source) as found:
        return variables.has_rhs(found)


def candidates(source: Source, rows: int) -> list[str]:
    with _variables(source) as found:
        return variables.candidates(_with_grids(found, rows), rows)


def begin_block(stream: IO[bytes], shape: tuple[int, ...], dtype: Any, matlab: bool = False) -> None:
    """Describe a dataset X whose values are yet to be written, and seek to their place."""
    h5py = library()
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    settings.set_obj_track_times(False)
    with h5py.File(stream, "w", userblock_size=512 * matlab) as file:
        kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
        dataset = h5py.Dataset(h5py.h5d.create(file.id, b"X", kind, space, settings))
        if matlab:
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        offset = dataset.id.get_offset()
    stream.seek(offset or 0)


def block_pieces(block: Parts, first: bool) -> Iterator[bytes]:
    yield from (part.tobytes(order="C") for part in block.by_rows())


def block_tiles(source: Source, shape: tuple[int, int], put: Put, matlab: bool = False) -> bool:
    """For a file that holds only the dataset X."""
    h5py = library()
    with source.open() as stream, h5py.File(stream, "r") as file:
        if list(file) != ["X"] or not isinstance(file.get("X", getlink=True), h5py.HardLink):
            return False
        node, stored = file["X"], shape[::-1] if matlab else shape
        if getattr(node, "shape", None) != stored or list(node.attrs) != ["MATLAB_class"] * matlab:
            return False
        for span in spans(*stored):
            tile = _numbers(node[span.start : span.stop])
            put(*((0, span.start, tile.T) if matlab else (span.start, 0, tile)))
    return True


def matlab_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """The numeric variables of a MATLAB v7.3 file; the fields of a struct have dotted names."""
    for key, node in group.items():
        if _attribute(node, "MATLAB_class") == "struct":
            yield from matlab_variables(node, f"{prefix}{key}.")
        elif variable := _matlab_variable(node):
            yield prefix + key, variable


def _name(source: Source) -> str | None:
    return source.name and source.name.strip("/")


@contextmanager
def _variables(source: Source) -> Iterator[dict[str, Variable]]:
    """Datasets and sparse matrices by their paths. Links to other files are not followed."""
    h5py = library()
    found: dict[str, Variable] = {}

    def visit(path: str, node: Any) -> None:
        if path.rpartition("/")[0] in found:
            return
        if "MATLAB_class" in node.attrs or "MATLAB_sparse" in node.attrs:
            variable = _matlab_variable(node)
        else:
            variable = _dataset(node) if isinstance(node, h5py.Dataset) else _compressed(node)
        if variable:
            found[path] = variable

    with source.open() as stream, h5py.File(stream, "r") as file:
        file.visititems(visit)
        if whole := _compressed(file):
            parts = ("data", "indices", "indptr", "shape", "format")
            found = {"A": whole} | {key: value for key, value in found.items() if key not in parts}
        yield found


def _with_grids(found: dict[str, Variable], rows: int) -> dict[str, Variable]:
    """PETSc gives a Vec the shape of its grid and blocks, such as (ny, nx, dof), in natural ordering."""

    def flat(grid: Variable) -> Variable:
        return replace(grid, shape=(rows,), load=lambda: grid.load().ravel())

    return {
        key: flat(variable) if not variable.sparse and np.prod(variable.shape) == rows else variable
        for key, variable in found.items()
    }


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _dataset(node: Any) -> Variable | None:
    if not node.shape or not (node.dtype.kind in "biufc" or node.dtype.names in _PARTS):
        return None
    # PETSc's complex builds add a dimension for the two parts.
    if node.shape[-1] == 2 and node.ndim > 1 and _attribute(node, "complex") not in ("", "0", "False"):
        return Variable(node.shape[:-1], False, lambda: _values(node) @ np.array([1, 1j]))
    return Variable(node.shape, False, partial(_values, node))


def _values(dataset: Any) -> Array:
    limits.check_memory(3 * int(dataset.size) * dataset.dtype.itemsize, f"{dataset.size} values")
    return _numbers(dataset[()])


def _numbers(values: Array) -> Array:
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    return values[real] + 1j * values[imaginary]


def _compressed(group: Any) -> Variable | None:
    """SciPy's three arrays in a group, as h5sparse, AnnData and many scripts store them."""
    if not all(key in group for key in ("data", "indices", "indptr")):
        return None
    lines = len(group["indptr"]) - 1
    stated = [group.attrs[key] for key in ("shape", "h5sparse_shape") if key in group.attrs]
    rows, columns = map(int, stated[0] if stated else group.get("shape", (lines, lines)))
    layout = "".join(_attribute(group, key) for key in ("format", "h5sparse_format", "encoding-type"))
    layout += str(group["format"][()]) if "format" in group else ""

    def load() -> Any:
        data, indices, pointers = (_values(group[key]) for key in ("data", "indices", "indptr"))
        known = "csr" in layout or "csc" in layout
        # A real symmetric matrix is the same either way.
        if not known and rows == columns and data.dtype.kind == "c":
            raise Refusal(f"{group.name} may be stored by rows or by columns; set its attribute 'format'")
        if indices.dtype.kind not in "iu" or pointers.dtype.kind not in "iu":
            raise Refusal(f"the indices of {group.name} are not integers")
        kind = sp.csc_array if "csc" in layout or (not known and lines != rows) else sp.csr_array
        return kind((data, indices.astype(np.int64), pointers.astype(np.int64)), shape=(rows, columns))

    return Variable((rows, columns), True, load)


def _matlab_variable(node: Any) -> Variable | None:
    if "MATLAB_sparse" in node.attrs:
        shape = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), len(node["jc"]) - 1)
        return Variable(shape, True, partial(_matlab_sparse, node, shape))
    if _attribute(node, "MATLAB_class") in MATLAB_NUMBERS and "MATLAB_empty" not in node.attrs:
        stored = _dataset(node)
        return stored and Variable(stored.shape[::-1], False, lambda: stored.load().T)
    return None


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return sp.coo_array(shape)
    rows, pointers = (_values(group[key]).astype(np.int64) for key in ("ir", "jc"))
    return sp.csc_array((_values(group["data"]), rows, pointers), shape=shape)
