"""The levels as the cycle needs them: scaled to a unit diagonal, with a smoother that is safe on any A."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._base.runtime import MPI, Array, Comm, Mat, mpi_comm
from ..._base.small import EPS, adjoint, hermitian_part
from ...blocks.neighbours import Csr, Neighbours, read_rows
from .coarsening import COARSEST

# An energy under this share of the same function's weight on the finest diagonal is rounding.
_NULL = 8 * EPS


@dataclass
class Level:
    """Rows of A, and of the interpolation P from the next level. The cycle uses sAs and s⁻¹Ps_c."""

    A: Csr
    around: Neighbours
    scale: Array  # s, with the neighbours'; 0 for a row without energy
    smoother: Array  # the diagonal D of the sweeps, after scaling
    P: Csr
    below: Neighbours
    coarse_scale: Array

    @property
    def inverse_scale(self) -> Array:
        own = self.scale[: self.A.shape[0]]
        return np.divide(1, own, out=np.zeros_like(own), where=own > 0)


class Coarsest:
    """A dense inverse in double precision, of which each rank keeps its own rows.

    Its columns are in the order of a panel of `around`. A rank without rows takes no part in a solve.
    """

    def __init__(self, comm: Comm, A: Csr, around: Neighbours, scale: Array, mass: Array) -> None:
        ranges = np.cumsum([0, *comm.allgather(A.shape[0])])
        mine, n = np.arange(*ranges[comm.rank : comm.rank + 2]), ranges[-1]
        rows = np.zeros((len(mine), n), A.dtype)
        rows[:, np.r_[mine, around.wanted]] = A.toarray()
        parts, self.softest = comm.gather((rows, scale, mass)), 1.0
        inverse = None
        if comm.rank == 0:
            inverse, self.softest = self._invert(*map(np.concatenate, zip(*parts, strict=True)))
        inverse, self.softest = comm.bcast((inverse, self.softest))
        self.around = Neighbours(comm, ranges, np.setdiff1d(np.arange(n if len(mine) else 0), mine))
        self.inverse = inverse[np.ix_(mine, np.r_[mine, self.around.wanted])]

    @staticmethod
    def _invert(A: Array, scale: Array, mass: Array) -> tuple[Array, float]:
        """Null vectors are only smoothed, which keeps the inverse definite and bounded."""
        weight = np.where(scale > 0, mass, np.inf) ** -0.5
        values, vectors = scipy.linalg.eigh(hermitian_part(weight[:, None] * A * weight), check_finite=False)
        values = np.where(values > _NULL, values, 1)
        half = vectors / np.sqrt(values) * np.divide(weight, scale, out=0 * scale, where=scale > 0)[:, None]
        return half @ adjoint(half), float(values.min())


def _scale(diagonal: Array, around: Neighbours, mass: Array) -> tuple[Array, float]:
    """s, and the least share of its weight that a function of this level has as energy."""
    active = diagonal > _NULL * mass
    scale = np.where(active, diagonal, np.inf) ** -0.5
    return around.extend(scale), float((diagonal[active] / mass[active]).min(initial=1))


def _smoother(A: Csr, scale: Array) -> Array:
    """Entries of other ranks lag behind in a sweep. It still converges if 2D exceeds their sum with A's."""
    n = A.shape[0]
    if A.shape[1] == n:
        return np.ones(n)
    foreign = np.flatnonzero(A.indices >= n)
    rows, sizes = (
        A.indptr.searchsorted(foreign, "right") - 1,
        np.abs(A.data[foreign]) * scale[A.indices[foreign]],
    )
    return np.maximum(1, 2 / 3 * (1 + scale[:n] * np.bincount(rows, sizes, n)))


def messages(levels: list[Level], coarsest: Coarsest | None) -> list[int]:
    """Those that this rank sends in a cycle, level by level."""
    sent = [2 * level.around.messages[0] + sum(level.below.messages) for level in levels]
    return sent if coarsest is None else [*sent, coarsest.around.messages[0]]


def build_levels(
    operators: list[Mat], interpolations: list[Mat], finest: tuple[Array, Array, Array] | None
) -> tuple[list[Level], Coarsest | None, float]:
    """Collective. Also gives the least Rayleigh quotient of A over its diagonal that the cycle inverts.

    Where coarsening has stalled above `COARSEST` rows, the last level is only smoothed.
    """
    comm, levels = mpi_comm(operators[0].getComm()), []
    A, around = read_rows(comm, operators[0], finest)
    mass = np.abs(diagonal := A.diagonal().real)
    scale, softest = _scale(diagonal, around, mass)
    for operator, interpolation in zip(operators[1:], interpolations, strict=True):
        P, below = read_rows(comm, interpolation)
        sizes = Csr((np.abs(P.data), P.indices, P.indptr), shape=P.shape)
        # A diagonal above PᴴDP.
        mass = below.collect(sizes.T @ (mass * (sizes @ np.ones(P.shape[1]))))
        coarse, coarse_around = read_rows(comm, operator)
        coarse_scale, share = _scale(coarse.diagonal().real, coarse_around, mass)
        own = coarse_scale[: coarse.shape[0]]
        levels.append(Level(A, around, scale, _smoother(A, scale), P, below, below.extend(own)))
        A, around, scale, softest = coarse, coarse_around, coarse_scale, min(softest, share)
    coarsest = None
    if operators[-1].getSize()[0] <= COARSEST:
        coarsest = Coarsest(comm, A, around, scale[: A.shape[0]], mass)
        softest = min(softest, coarsest.softest)
    if coarsest is None or not levels:
        # Without coarsening, the coarsest level is A itself.
        n, width = A.shape[0], A.shape[0] * (coarsest is not None)
        P = scipy.sparse.eye(n, width, dtype=A.dtype, format="csr")
        nobody = Neighbours(comm, np.r_[0, np.cumsum(comm.allgather(width))], np.zeros(0, int))
        levels.append(Level(A, around, scale, _smoother(A, scale), P, nobody, scale[:width]))
    return levels, coarsest, comm.allreduce(softest, MPI.MIN)
