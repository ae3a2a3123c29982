"""The stiffest cantilever for several loads, by SIMP. A changes at each step, and one solver serves all.

mpiexec -n 2 python examples/topology_optimisation.py

The solver keeps its interpolations and forms only the coarse matrices anew. To keep the example short, each
rank assembles the whole matrix and takes its own rows.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter

import distbcg

CORNERS = np.array(list(product((0, 1), repeat=3)))
VOID, PENALTY, VOLUME, MOVE = 1e-9, 3, 0.3, 0.2


def brick(poisson: float = 0.3) -> np.ndarray:
    """The stiffness matrix of a unit cube, from its strains at the Gauss points."""
    shear = 1 / (2 + 2 * poisson)
    pairs = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
    hooke = np.diag([2 * shear] * 3 + [shear] * 3)
    hooke[:3, :3] += 2 * shear * poisson / (1 - 2 * poisson)
    K = np.zeros((24, 24))
    for point in 0.5 + (CORNERS - 0.5) / np.sqrt(3):
        hats = np.where(CORNERS, point, 1 - point)
        slopes = (2 * CORNERS - 1) * hats.prod(axis=1)[:, None] / hats
        strain = np.zeros((6, 8, 3))
        for row, (i, j) in enumerate(pairs):
            strain[row, :, i], strain[row, :, j] = slopes[:, j], slopes[:, i]
        K += strain.reshape(6, 24).T @ hooke @ strain.reshape(6, 24) / 8
    return (K + K.T) / 2


class Cantilever:
    """A box of cubes that is clamped at x = 0, with point loads along its edges."""

    def __init__(self, shape: tuple[int, int, int], loads: int) -> None:
        self.shape, self._brick, grid = shape, brick(), np.add(shape, (0, 1, 1))
        self.points = np.indices(grid).reshape(3, -1).T + np.array([1.0, 0, 0])
        corners = np.indices(shape).reshape(3, -1).T[:, None] + CORNERS - (1, 0, 0)
        nodes = np.ravel_multi_index(corners.T, grid, mode="clip").T
        # The clamped unknowns all get one number, after the others.
        self._unknowns = np.where(corners[..., :1] < 0, self.points.size, 3 * nodes[..., None] + range(3))
        self._unknowns = self._unknowns.reshape(-1, 24)
        self.B = np.zeros((*grid, 3, loads))
        for k in range(loads):
            self.B[-1 - k * shape[0] // (2 * loads), :, -(k % 2), :, k] = 0, 0.3 * np.cos(2 * k), -1
        self.B = self.B.reshape(-1, loads)

    def matrix(self, stiffness: np.ndarray) -> sp.csr_matrix:
        places = self._unknowns.repeat(24, axis=1).ravel(), np.tile(self._unknowns, 24).ravel()
        return sp.csr_matrix((np.outer(stiffness, self._brick).ravel(), places))[:-1, :-1]

    def optimise(self, solve: Callable[[sp.csr_matrix, np.ndarray], np.ndarray], steps: int) -> None:
        """By the optimality criteria, on a filtered density. `solve` takes the whole A and B."""
        design = np.full(self.shape, VOLUME)
        for _ in range(steps):
            density = gaussian_filter(design, 0.8).ravel()
            X = solve(self.matrix(VOID + density**PENALTY), self.B)
            moves = np.vstack([X, 0 * X[:1]])[self._unknowns]
            energy = np.einsum("eil,eil->e", moves, self._brick @ moves).clip(0)
            gain = gaussian_filter((density ** (PENALTY - 1) * energy).reshape(self.shape), 0.8)
            limits, level = ((design - MOVE).clip(0), (design + MOVE).clip(0, 1)), 0.0
            for step in 16 / 2.0 ** np.arange(30):  # bisection for the logarithm of the multiplier
                following = (design * np.sqrt(gain / gain.mean()) * np.exp(level)).clip(*limits)
                level += step if following.mean() < VOLUME else -step
            design = following


def distributed(K: sp.csr_matrix, points: np.ndarray | None = None) -> PETSc.Mat:
    """With the rigid-body modes of these points."""
    size, comm = 1 if points is None else 3, PETSc.COMM_WORLD
    first, stop = size * (K.shape[0] // size * np.array([comm.rank, comm.rank + 1]) // comm.size)
    A = PETSc.Mat().createAIJ([(stop - first, K.shape[0])] * 2, size, csr=own_rows(K, first, stop))
    if points is not None:
        (coordinates := A.createVecLeft()).setArray(points.ravel()[first:stop])
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    return A


def own_rows(K: sp.csr_matrix, first: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = K[first:stop].sorted_indices()
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


def main() -> None:
    beam, comm = Cantilever((18, 6, 6), loads=4), PETSc.COMM_WORLD.tompi4py()
    A = distributed(beam.matrix(np.ones(np.prod(beam.shape))), beam.points)
    first, stop = A.getOwnershipRange()
    X = np.zeros((stop - first, beam.B.shape[1]), PETSc.ScalarType)

    def solve(K: sp.csr_matrix, B: np.ndarray) -> np.ndarray:
        A.setValuesCSR(*own_rows(K, first, stop))
        A.assemble()
        result = solver.solve(B[first:stop], x0=X, out=X)
        whole = np.concatenate(comm.allgather(X.real))
        # Each compliance bᵀx is too small by the square of the error in the A-norm.
        compliance, slack = np.vdot(B, whole), (result.upper**2).sum()
        PETSc.Sys.Print(
            f"compliance {compliance:10.2f} + {slack:.0e}: {result.reason} in {result.iterations}"
        )
        return whole

    with distbcg.BlockCG(A, pc="amg", rtol=1e-4) as solver:
        beam.optimise(solve, steps=12)
    A.destroy()


if __name__ == "__main__":
    main()
