"""A number that tells whether this rank's arrays have exactly the values that they had."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np

from .._base import capi
from .._base.runtime import Array, Comm, Mat, mpi_comm
from . import entries, kernels


def digest(*arrays: Array) -> int:
    def of_bytes(data: Array) -> int:
        if kernels.LANES:
            return kernels._native.digest(data)
        return int.from_bytes(hashlib.blake2b((data + 0).data, digest_size=8).digest(), "little")

    return of_bytes(np.array([of_bytes(np.ascontiguousarray(array)) for array in arrays], np.uint64))


class Digests(NamedTuple):
    #: With the communicator, which whatever is made for a pattern goes on using.
    pattern: tuple[int, Comm]
    values: int


def digests(A: Mat) -> Digests | None:
    """Not collective. Of this rank's rows, where PETSc lends its arrays."""
    if A.getType() not in entries.AIJ or not A.assembled:
        return None
    comm = mpi_comm(A.getComm())
    if not A.getLocalSize()[0]:
        return Digests((0, comm), 0)
    with capi.aij_parts(A) as parts:
        if parts is None:
            return None
        pattern = digest(*(array for part in parts for array in part[:2]))
        return Digests((pattern, comm), digest(*(part[2] for part in parts)))
