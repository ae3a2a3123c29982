"""Null spaces and near null spaces, between PETSc's objects and arrays of this rank's rows."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array, Mat, PETSc, mpi_comm
from .._base.small import adjoint

# A column that keeps less of its length beside the others is dependent on them.
_DEPENDENT = 1e-10


def attached_modes(A: Mat) -> Array | None:
    """The near null space, unless that is only the constant."""
    columns = []
    if space := A.getNearNullSpace():
        for vector in space.getVecs():
            columns.append(vector.array_r.copy())
            vector.destroy()
        columns += [np.ones(A.getLocalSize()[0])] * bool(columns and space.hasConstant())
        space.destroy()
    return np.transpose(columns) if columns else None


def null_space_of(A: Mat, columns: Array) -> PETSc.NullSpace:
    """Collective. Their span, by Gram-Schmidt, twice. The caller destroys it."""
    comm, basis = mpi_comm(A.getComm()), np.zeros((len(columns), 0), PETSc.ScalarType)
    for column in columns.T:
        largest = comm.allreduce(float(np.abs(column).max(initial=0)), max)
        v = column / (largest or 1)
        before = comm.allreduce(np.vdot(v, v).real)
        for _ in range(2):
            v = v - basis @ comm.allreduce(adjoint(basis) @ v)
        if (after := comm.allreduce(np.vdot(v, v).real)) > _DEPENDENT**2 * before:
            basis = np.c_[basis, v / np.sqrt(after)]
    vectors = [PETSc.Vec().createMPI(A.getSizes()[0], comm=A.getComm()) for _ in basis.T]
    for vector, column in zip(vectors, basis.T, strict=True):
        vector.setArray(column)
    space = PETSc.NullSpace().create(False, vectors, A.getComm())
    for vector in vectors:
        vector.destroy()
    return space


def rigid_body_modes(points: Array, field: Array, count: int) -> Array:
    """For each row's point, and its place among the `count` unknowns of a node.

    These are the displacements, and then any others. A shell's or a beam's are its rotations.
    """
    axes, is_of = min(points.shape[1], count), (field[:, None] == np.arange(count)).astype(float)
    planes = [(1, 2), (2, 0), (0, 1)] if axes == 3 else [(0, 1)] * (axes == 2)
    turns = [is_of[:, b] * points[:, a] - is_of[:, a] * points[:, b] for a, b in planes]
    if axes == 3 and count == 6:
        return np.column_stack([is_of[:, :3], np.transpose(turns) + is_of[:, 3:]])
    return np.column_stack([is_of, *turns])
