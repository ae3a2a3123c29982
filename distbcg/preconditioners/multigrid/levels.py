"""The levels as the cycle needs them: scaled to a unit diagonal, with a smoother that is safe on any A."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._base.collective import together
from ..._base.runtime import MPI, Array, Mat, mpi_comm
from ..._base.small import EPS, adjoint, hermitian_part
from ...blocks.entries import Triple, stored_csr
from ...blocks.halo import Csr, Halo, localised
from .agglomeration import Agglomeration
from .coarsening import COARSEST, coarsened

# A Rayleigh quotient vᴴAv/vᴴDv under this, for the diagonal D of the finest A, is rounding.
_NULL = 8 * EPS
# Shares of a row's sum for the diagonal of the sweeps. At a half, M could be singular.
_SAFE, _DAMPED = 0.53, 2 / 3


@dataclass
class Level:
    """Rows of A, and of the interpolation P from the next level. The cycle uses sAs and s⁻¹Ps_c."""

    A: Csr
    around: Halo
    scale: Array  # s, with the neighbours'; 0 for a row without energy
    smoother: Array  # the diagonal D of the sweeps, after scaling
    P: Csr
    below: Halo
    coarse_scale: Array

    @property
    def inverse_scale(self) -> Array:
        own = self.scale[: self.A.shape[0]]
        return np.divide(1, own, out=np.zeros_like(own), where=own > 0)

    @property
    def messages(self) -> int:
        """Those that this rank sends in a cycle."""
        return 2 * self.around.messages[0] + sum(self.below.messages)


def _invert(A: Array, scale: Array, mass: Array) -> tuple[Array, float]:
    """Null vectors are only smoothed, which keeps the inverse definite and bounded."""
    if not len(A):
        return A, 1.0
    weight = np.where(scale > 0, mass, np.inf) ** -0.5
    values, vectors = scipy.linalg.eigh(hermitian_part(weight[:, None] * A * weight), check_finite=False)
    values = np.where(values > _NULL, values, 1)
    half = vectors / np.sqrt(values) * np.divide(weight, scale, out=0 * scale, where=scale > 0)[:, None]
    return np.ascontiguousarray(half @ adjoint(half)), float(values.min())


def _scale(diagonal: Array, around: Halo, mass: Array) -> tuple[Array, float]:
    """s, and the least Rayleigh quotient over the finest diagonal among this level's basis functions."""
    active = diagonal > _NULL * mass
    scale = np.where(active, diagonal, np.inf) ** -0.5
    return around.extend(scale), float((diagonal[active] / mass[active]).min(initial=1))


def _smoother(A: Csr, scale: Array) -> Array:
    """Entries of other ranks lag behind in a sweep. It still converges if 2D exceeds their sum with A's.

    Where they have one sign, a mode can reach that sum, and needs a wide margin. Mixed signs, as in
    elasticity, stay far under it.
    """
    smoother = np.ones(n := A.shape[0])
    if A.shape[1] == n:
        return smoother
    foreign = np.flatnonzero(A.indices >= n)
    rows, which = np.unique(A.indptr.searchsorted(foreign, "right") - 1, return_inverse=True)
    values = A.data[foreign] * scale[A.indices[foreign]]
    total, net = (
        scale[rows] * np.abs(np.bincount(which, v, len(rows))) for v in (np.abs(values), values.real)
    )
    smoother[rows] = np.maximum(1, np.maximum(_SAFE * (1 + total), _DAMPED * (1 + net)))
    return smoother


def _pairs(operators: list[Mat], interpolations: list[Mat]) -> Iterator[tuple[Triple, Triple]]:
    """Each interpolation, with the matrix of the level that it comes from."""
    for operator, interpolation in zip(operators[1:], interpolations, strict=True):
        yield stored_csr(interpolation), stored_csr(operator)
    if not interpolations and operators[0].getSize()[0] <= COARSEST:  # the coarsest level is A itself
        own, csr = np.arange(*operators[0].getOwnershipRange()), stored_csr(operators[0])
        yield (np.arange(len(own) + 1), own, np.ones(len(own), csr[2].dtype)), csr


class Hierarchy(NamedTuple):
    levels: list[Level]
    #: Of the coarsest level, dense; empty on all ranks but one.
    inverse: Array
    #: The least Rayleigh quotient of A over its diagonal that the cycle inverts.
    softest: float
    #: For each level from A down: its rows, its nonzeros, and the ranks that have any.
    sizes: list[list[int]]
    makers: list[str]


def build_hierarchy(A: Mat, prefix: str, rows: Triple | None = None) -> Hierarchy:
    """Collective. A is a definite or semidefinite AIJ matrix, and `rows` its entries if they are at hand.

    It keeps nothing of PETSc's. Where coarsening has stalled, the last level is only smoothed.
    """
    with coarsened(A, prefix) as (operators, interpolations, makers):
        return _copied(operators, interpolations, makers, rows)


def _copied(
    operators: list[Mat], interpolations: list[Mat], makers: list[str], finest: Triple | None
) -> Hierarchy:
    comm, levels, agglomeration = mpi_comm(operators[0].getComm()), [], None
    A, around = localised(
        comm, finest or stored_csr(operators[0]), np.asarray(operators[0].getOwnershipRanges())
    )
    mass = np.abs(diagonal := A.diagonal().real)
    scale, softest = _scale(diagonal, around, mass)
    for interpolation, operator in _pairs(operators, interpolations):
        interpolation = interpolation if agglomeration is None else agglomeration.rows(interpolation)
        is_coarsest = comm.allreduce(len(operator[0]) - 1) <= COARSEST
        agglomeration = Agglomeration(comm, operator[0], 1 if is_coarsest else None)
        P, below = localised(comm, interpolation, agglomeration.ranges)
        sizes = Csr((np.abs(P.data), P.indices, P.indptr), shape=P.shape)
        # A diagonal above PᴴDP.
        mass = below.collect(sizes.T @ (mass * (sizes @ np.ones(P.shape[1]))))
        coarse, coarse_around = localised(comm, agglomeration.rows(operator), agglomeration.ranges)
        coarse_scale, share = _scale(coarse.diagonal().real, coarse_around, mass)
        own = coarse_scale[: coarse.shape[0]]
        levels.append(Level(A, around, scale, _smoother(A, scale), P, below, below.extend(own)))
        A, around, scale, softest = coarse, coarse_around, coarse_scale, min(softest, share)
    inverse, share = np.zeros((0, 0), A.dtype), 1.0
    if operators[-1].getSize()[0] <= COARSEST:
        with together(comm):
            inverse, share = _invert(A.toarray(), scale, mass)
    else:
        P = Csr((A.shape[0], 0), dtype=A.dtype)
        nobody = Halo(comm, np.zeros(comm.size + 1, int), np.zeros(0, int))
        levels.append(Level(A, around, scale, _smoother(A, scale), P, nobody, scale[:0]))
    matrices = [*(level.A for level in levels), A][: len(operators)]
    sizes = comm.allreduce(
        np.array([(each.shape[0], len(each.data), each.shape[0] > 0) for each in matrices])
    )
    return Hierarchy(levels, inverse, comm.allreduce(min(softest, share), MPI.MIN), sizes.tolist(), makers)
