"""What the user has said of A: its null space, its near null space, or the points from which that follows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.collective import everywhere, first_rows
from .._base.random import SIGNS, uniform
from .._base.runtime import MPI, Array, Comm, Mat, PETSc, mpi_comm
from ..blocks import entries
from ..blocks.block import Block
from ..blocks.halo import Halo
from ..blocks.matrix import Matrix
from ..blocks.null_vectors import rigid_body_modes
from ..blocks.rows import LocalRows
from .fields import find_fields

# Of the image of a null vector, beside that of the same with random signs. It allows for six digits.
_NULL = 1e-5


class Given(NamedTuple):
    """This rank's rows. Coordinates may be by nodes, of which a rank may have any consecutive ones."""

    near_null_space: Array | None = None
    coordinates: Array | None = None
    null_space: Array | None = None


def modes_and_nodes(A: Mat, given: Given) -> tuple[Array | None, int]:
    """Collective. The near null space that follows, if any; and how many consecutive rows form a node."""
    modes, points, declared = given.near_null_space, given.coordinates, max(1, A.getBlockSize())
    if modes is None and points is None:
        return None, declared
    comm, rows, size = mpi_comm(A.getComm()), np.arange(*A.getOwnershipRange()), A.getSize()[0]
    nodes = size if points is None else comm.allreduce(len(points))
    field = find_fields(LocalRows(A), rows) if entries.is_readable(A) else None
    if field is None:
        field = rows % (declared if nodes == size else size // nodes)
    count = int(comm.allreduce(field.max(initial=0), MPI.MAX)) + 1
    is_interleaved = everywhere(comm, (field == rows % count).all())
    if points is not None and count > 1:
        if nodes < size:
            if nodes * count != size or not (
                is_interleaved or everywhere(comm, (field == rows // nodes).all())
            ):
                raise ValueError(
                    f"coordinates has {nodes} points, but the {size} rows of A are not {count} for each in "
                    "order: give the point of each row"
                )
            points = _fetched(comm, points, rows // count if is_interleaved else rows % nodes)
        elif not everywhere(comm, len(points) == len(rows)):
            raise ValueError("coordinates must have this rank's rows of A, or one row for each node")
        modes = rigid_body_modes(points - comm.allreduce(points.sum(axis=0)) / size, field, count)
    is_whole = is_interleaved and not (np.asarray(A.getOwnershipRanges()) % count).any()
    return modes, count if is_whole and count > 1 else declared


def _fetched(comm: Comm, points: Array, nodes: Array) -> Array:
    wanted, places = np.unique(nodes, return_inverse=True)
    return Halo(comm, first_rows(comm, len(points)), wanted).fetch(points)[places]


def take_null_space(matrix: Matrix, columns: Array) -> None:
    """Collective. A solve in the complement of anything else would converge to a wrong X."""
    signs = np.sign(uniform(matrix.numbers, SIGNS) - 0.5)[:, None]
    V = Block(np.asfortranarray(np.c_[columns, signs * columns], PETSc.ScalarType))
    matrix.general_product.apply(V, images := Block(np.zeros_like(V.array)))
    matrix.comm.Allreduce(MPI.IN_PLACE, sizes := matrix.kernels.largest(images.array), MPI.MAX)
    image, beside = np.split(sizes, 2)
    for j in np.flatnonzero(~(image <= _NULL * beside)):
        raise ValueError(
            f"null_space has a vector that A does not annihilate, in column {j} (counting from 0): "
            "give the modes of a supported body as near_null_space"
        )
    matrix.take_null_space(columns)
