"""The options `near_null_space`, `coordinates` and `null_space`: arrays, PETSc objects or files."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .._base.collective import together
from .._base.dense import is_dense, read_rows
from .._base.runtime import Array, Mat, PETSc, mpi_comm
from ..analysis.given import Given
from ..options import Options
from .arguments import read_block, require_equal, require_finite


class Sources:
    """As the user gave them. They are read at each set-up, and equal as long as they are the same objects."""

    def __init__(self, options: Options) -> None:
        self._values = [getattr(options, name) for name in Given._fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sources) and all(
            a is b or (_is_path(a) and _is_path(b) and a == b)
            for a, b in zip(self._values, other._values, strict=True)
        )

    def __bool__(self) -> bool:
        return any(value is not None for value in self._values)

    def read(self, A: Mat) -> Given:
        """Collective."""
        pairs = zip(Given._fields, self._values, strict=True)
        return Given(*(None if value is None else _read(name, value, A) for name, value in pairs))


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _read(name: str, value: Any, A: Mat) -> Array:
    comm, is_points = mpi_comm(A.getComm()), name == "coordinates"
    if _is_path(value):
        value = _load_points(value, A) if is_points else _load(value, A)
    with together(comm):
        rows = _points(value) if is_points else np.array(read_block(name, value, A), PETSc.ScalarType)
        require_finite(name, rows)
    require_equal(comm, {f"the columns of {name}": rows.shape[1]})
    count, size = comm.allreduce(len(rows)), A.getSize()[0]
    if not count or size % count:
        raise ValueError(f"{name} has {count} points, which do not divide the {size} rows of A")
    return rows


def _points(value: Any) -> Array:
    if isinstance(value, PETSc.Vec) and value:
        value = value.array_r.reshape(-1, value.getBlockSize())
    points = np.asarray(read_rows(value) if is_dense(value) else value)
    if points.dtype.kind not in "iufc":
        raise TypeError(f"coordinates must hold numbers, not {points.dtype}")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            f"coordinates must have a row of 1 to 3 numbers for each point, not the shape {points.shape}"
        )
    return np.array(points.real, float, order="C")


def _load(path: Any, like: Mat) -> Array:
    from ..io import load_block  # slow to import, and rarely needed

    block = load_block(path, like)
    try:
        return read_rows(block).copy()
    finally:
        block.destroy()


def _load_points(path: Any, A: Mat) -> Array:
    """The file has a point for each row, or for each node."""
    size = A.getSize()[0]
    try:
        return _load(path, A)
    except ValueError:
        for count in (count for count in (3, 2, 6) if size % count == 0):
            nodes = PETSc.Mat().createAIJ(size // count, nnz=0, comm=A.getComm())
            try:
                return _load(path, nodes)
            except ValueError:
                pass
            finally:
                nodes.destroy()
        raise
