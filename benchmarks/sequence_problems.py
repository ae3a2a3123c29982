"""Sequences of diffusion problems on a cube of k³ cells, for benchmarks/sequences.py.

Each takes `solve(A, B)`, which returns X. A matrix that has not changed is the same object.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

Solve = Callable[[sp.csr_matrix, np.ndarray], np.ndarray]


class Cube:
    def __init__(self, k: int) -> None:
        line, one = sp.diags([-1.0, 1.0], [0, 1], (k - 1, k)), sp.identity(k)
        factors = [[line if axis == turn else one for axis in range(3)] for turn in range(3)]
        self.gradient = sp.vstack([sp.kron(sp.kron(a, b), c) for a, b, c in factors], "csr")
        self.gradient.eliminate_zeros()
        self.points = (np.indices((k, k, k)).reshape(3, -1).T + 0.5) / k
        self._floor = self.points[:, 0] < 1 / k

    def matrix(self, conductivity: np.ndarray, capacity: float = 0.0) -> sp.csr_matrix:
        """Finite volumes, with the value 0 under the floor."""
        faces = sp.diags(2 / (abs(self.gradient) @ (1 / conductivity)))
        own = sp.diags(capacity + 2 * self._floor * conductivity)
        return sp.csr_matrix(self.gradient.T @ faces @ self.gradient + own)

    def distance(self, centre: tuple[float, float, float]) -> np.ndarray:
        return np.linalg.norm(self.points - centre, axis=1)


def heat(solve: Solve, k: int, steps: int) -> None:
    """A spot of heat wanders over two materials, half a cell a step. BDF2 with a fixed A."""
    cube, earlier = Cube(k), np.zeros((2, k**3, 1))
    A = cube.matrix(np.where(cube.points[:, 0] < 1 / 3, 160.0, 20.0), capacity=1.5)
    for angle in 1.5 / k * np.arange(steps):
        spot = cube.distance((1, 0.5 + 0.3 * np.cos(angle), 0.5 + 0.2 * np.sin(2 * angle)))
        B = np.exp(-((k * spot[:, None] / 2) ** 2)) + 2 * earlier[0] - earlier[1] / 2
        earlier = np.array([solve(A, B), earlier[0]])


def pressure(solve: Solve, k: int, steps: int) -> None:
    """The projection of 100 travelling waves: smooth in time, but not of low rank. A is fixed."""
    cube, rng = Cube(k), np.random.default_rng(0)
    A, faces = cube.matrix(np.ones(k**3)), abs(cube.gradient) @ cube.points / 2
    waves = np.exp(8j * faces @ rng.standard_normal((3, 100))).astype(np.complex64)
    sources, speeds = cube.gradient.T @ waves.astype(complex), rng.standard_normal(100) * 4 / k
    for step in range(steps):
        solve(A, (sources @ np.exp(1j * speeds * step)).real[:, None])


def bubble(solve: Solve, k: int, steps: int) -> None:
    """A bubble of a thousandth of the density moves a quarter of a cell a step. A and b change."""
    cube = Cube(k)
    for step in range(steps):
        liquid = 0.5 + 0.5 * np.tanh(k * (cube.distance((0.7 - step / 4 / k, 0.47, 0.55)) - 1 / 6))
        buoyancy = np.gradient(liquid.reshape(k, -1), axis=0).reshape(-1, 1)
        solve(cube.matrix(1 / (1e-3 + liquid)), buoyancy)


def drift(solve: Solve, k: int, steps: int) -> None:
    """Sharp grains of 10,000 times the conductivity move through the cells. Kept interpolations fail."""
    cube, noise = Cube(k), np.random.default_rng(0).standard_normal((k, k, k))
    field, B = gaussian_filter(noise, 1.5, mode="wrap"), np.eye(k**3, 1, 1 - k**3)
    for whole, part in (divmod(step / 5, 1) for step in range(steps)):
        moved = (1 - part) * np.roll(field, int(whole), 2) + part * np.roll(field, int(whole) + 1, 2)
        solve(cube.matrix(np.where(moved.ravel() > 1.2 * field.std(), 1e4, 1.0)), B)
