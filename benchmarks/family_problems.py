"""Definite matrices from several fields, for benchmarks/families.py. Each is given about its rows."""

from __future__ import annotations

from collections.abc import Callable
from itertools import permutations, product
from math import factorial

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

Csr = sp.csr_matrix


class Simplices:
    """A mesh of triangles or tetrahedra."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points, self.cells, self.dim = points, cells, points.shape[1]
        corners = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
        self.volumes = np.abs(np.linalg.det(corners)) / factorial(self.dim)
        #: By cell, corner and axis.
        self.slopes = np.linalg.inv(corners)[:, 1:].transpose(0, 2, 1)

    @classmethod
    def box(cls, *counts: int) -> Simplices:
        """So many nodes along each axis, with the inner ones a little out of place."""
        number = np.arange(np.prod(counts)).reshape(counts)
        points, steps = np.argwhere(number >= 0).astype(float), np.array(number.strides) // number.itemsize
        is_inner = (points > 0) & (points < np.array(counts) - 1)
        points += is_inner * np.random.default_rng(1).uniform(-1 / 6, 1 / 6, points.shape)
        origins = number[(slice(-1),) * len(counts)].reshape(-1, 1)
        return cls(points, np.vstack([origins + np.r_[0, np.cumsum(way)] for way in permutations(steps)]))

    def stiffness(self, tensor: np.ndarray | None = None) -> Csr:
        fluxes = self.slopes if tensor is None else self.slopes @ tensor
        return _summed(self.cells, np.einsum("e,eai,ebi->eab", self.volumes, fluxes, self.slopes))

    def masses(self) -> np.ndarray:
        return np.bincount(self.cells.ravel(), np.repeat(self.volumes / (self.dim + 1), self.dim + 1))


def _summed(unknowns: np.ndarray, elements: np.ndarray) -> Csr:
    rows, columns, values = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :], elements)
    return Csr((values.ravel(), (rows.ravel(), columns.ravel())))


def _part(A: sp.spmatrix, rows: np.ndarray | slice = slice(None)) -> Csr:
    A = Csr(A)[rows][:, rows]
    return Csr((A + A.T) / 2).sorted_indices()


def _largest_body(A: Csr) -> np.ndarray:
    body = connected_components(A != 0)[1]
    return np.flatnonzero(body == np.bincount(body).argmax())


def _network(a: np.ndarray, b: np.ndarray, weights: np.ndarray | float, n: int) -> Csr:
    ends = np.c_[np.r_[a, n - 1], np.r_[b, n - 1]]
    return _summed(ends, np.r_[weights * (a != b), 0][:, None, None] * np.array([[1.0, -1], [-1, 1]]))


def _neighbours(shape: tuple[int, ...], step: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    number = np.arange(np.prod(shape)).reshape(shape)
    here, there = (
        [slice(max(0, -s * way), k - max(0, s * way)) for s, k in zip(step, shape, strict=True)]
        for way in (1, -1)
    )
    return number[tuple(here)].ravel(), number[tuple(there)].ravel()


def _raster(conductivity: np.ndarray, weights: dict[tuple[int, ...], float]) -> Csr:
    """Each cell is tied to its neighbour at each of these steps, by a harmonic mean."""
    c, parts = conductivity.ravel(), []
    for step, weight in weights.items():
        a, b = _neighbours(conductivity.shape, step)
        parts.append(_network(a, b, 2 * weight * c[a] * c[b] / (c[a] + c[b] + 1e-300), len(c)))
    return sum(parts)


def _field(shape: tuple[int, ...], length: float | tuple[float, ...], seed: int = 2) -> np.ndarray:
    values = gaussian_filter(np.random.default_rng(seed).normal(size=shape), length, mode="wrap")
    return values / values.std()


def _side(rows: float, dim: int) -> int:
    return round(rows ** (1 / dim))


def _quadratic(rows: int, dim: int) -> Csr:
    mesh = Simplices.box(*[_side(rows, dim) // 2 + 1] * dim)
    pairs = np.transpose(np.triu_indices(dim + 1))  # a corner with itself is its own unknown
    middles, unknowns = np.unique(np.sort(mesh.cells[:, pairs]) @ [len(mesh.points), 1], return_inverse=True)
    # A shape function's gradient is linear in the barycentric coordinates: by function, coordinate and slope.
    terms = np.zeros((len(pairs), dim + 1, dim + 1))
    for k, (a, b) in enumerate(pairs):
        terms[k, a, b] = terms[k, b, a] = 4
        terms[k, :, a] -= a == b
    moments = (1 + np.eye(dim + 1)) / (dim + 1) / (dim + 2)
    products = np.einsum("e,eai,ebi->eab", mesh.volumes, mesh.slopes, mesh.slopes)
    elements = np.tensordot(products, np.einsum("kpa,pq,lqb->abkl", terms, moments, terms))
    x = mesh.points[:, 0]
    return _part(
        _summed(unknowns.reshape(len(elements), -1), elements),
        sum(x[e] for e in np.divmod(middles, len(x))) > 0,
    )


def _hooke(slopes: np.ndarray, weights: np.ndarray, nu: float) -> np.ndarray:
    """A matrix for each point at which the slopes are given."""
    delta = np.eye(3)
    tensor = 2 * nu / (1 - 2 * nu) * np.einsum("ik,jl->ikjl", delta, delta)
    tensor += np.einsum("ij,kl->ikjl", delta, delta) + np.einsum("il,kj->ikjl", delta, delta)
    elements = np.einsum("e,eak,ikjl,ebl->eaibj", weights, slopes, tensor, slopes, optimize=True)
    return elements.reshape(len(weights), 3 * slopes.shape[1], -1)


def _displacements(cells: np.ndarray) -> np.ndarray:
    return np.repeat(3 * cells, 3, axis=1) + np.tile(np.arange(3), cells.shape[1])


def _voxels(is_solid: np.ndarray, nu: float, thickness: float = 1.0) -> Csr:
    corners, gauss = np.array(list(product((0, 1), repeat=3))), 0.5 + np.array([-0.5, 0.5]) / 3**0.5
    points = gauss[corners][:, None]
    shapes = np.where(corners, points, 1 - points)
    slopes = (2 * corners - 1) * shapes.prod(axis=2, keepdims=True) / shapes / [1, 1, thickness]
    number = np.arange(np.prod(counts := np.add(is_solid.shape, 1))).reshape(counts)
    cells = np.transpose([number[tuple((np.argwhere(is_solid) + corner).T)] for corner in corners])
    A = _summed(_displacements(cells), _hooke(slopes, np.ones(8), nu).sum(axis=0))
    return _part(A, np.flatnonzero(A.diagonal() * (np.arange(A.shape[0]) >= 3 * number[0].size)))


def quadratic_triangles(rows: int) -> Csr:
    return _quadratic(rows, 2)


def quadratic_tetrahedra(rows: int) -> Csr:
    return _quadratic(rows, 3)


def beam_by_nodes(rows: int) -> Csr:
    mesh = Simplices.box(3 * (k := _side(rows / 9, 3)), k, k)
    return _part(
        _summed(_displacements(mesh.cells), _hooke(mesh.slopes, mesh.volumes, 0.3)), slice(3 * k * k, None)
    )


def beam_by_components(rows: int) -> Csr:
    A = beam_by_nodes(rows)
    return _part(A, np.argsort(np.arange(A.shape[0]) % 3, kind="stable"))


def bone(rows: int) -> Csr:
    """Two fifths of the voxels are solid."""
    is_solid = _field((_side(rows / 1.9, 3),) * 3, 1.5) > 0.25
    body = _largest_body(_raster(1.0 * is_solid, dict.fromkeys(map(tuple, np.eye(3, dtype=int)), 1)))
    return _voxels(np.isin(np.arange(is_solid.size), body).reshape(is_solid.shape), 0.3)


def rubber(rows: int) -> Csr:
    return _voxels(np.ones((_side(rows / 3, 3) - 1,) * 3, bool), 0.49)


def thin_plate(rows: int) -> Csr:
    return _voxels(np.ones((k := _side(rows / 9, 2), k, 2), bool), 0.3, thickness=0.25)


def rotated_anisotropy(rows: int) -> Csr:
    mesh, fibre = Simplices.box(k := _side(rows, 2), k), np.array([3**0.5, -1]) / 2
    return _part(
        mesh.stiffness(np.outer(fibre, fibre) + 1e-3 * np.eye(2)), (mesh.points % (k - 1) > 0).all(axis=1)
    )


def landscape(rows: int) -> Csr:
    """Four classes of resistance from 1 to 1,000, lakes, and one grounded cell."""
    shape = (_side(rows / 0.8, 2),) * 2
    conductivity = 0.1 ** np.clip(np.floor(_field(shape, 2) / 0.7) + 2, 0, 3) * (_field(shape, 4, 3) < 0.85)
    A = _raster(conductivity, {(0, 1): 1, (1, 0): 1, (1, 1): 0.5**0.5, (1, -1): 0.5**0.5})
    A.eliminate_zeros()
    return _part(A, _largest_body(A)[1:])


def scaled_landscape(rows: int) -> Csr:
    """The same with a unit diagonal."""
    scale = sp.diags((A := landscape(rows)).diagonal() ** -0.5)
    return _part(scale @ A @ scale)


def reservoir(rows: int) -> Csr:
    """Flat cells with a log-normal permeability."""
    permeability = np.exp(3 * _field((_side(rows, 3),) * 3, (3, 3, 1)))
    outlet = np.zeros_like(permeability)
    outlet[0] = 2 * permeability[0]
    return _part(
        _raster(permeability, {(1, 0, 0): 1, (0, 1, 0): 1, (0, 0, 1): 25}) + sp.diags(outlet.ravel())
    )


def lumped_node(rows: int) -> Csr:
    """One more unknown, tied weakly to every cell of that."""
    A = sp.block_diag([reservoir(rows), [[0]]])
    cells = np.arange((n := A.shape[0]) - 1)
    return _part(A + _network(cells, 0 * cells + n - 1, 0.01, n))


def graph_with_hubs(rows: int) -> Csr:
    """Degrees with a mean of 10 and a power-law tail."""
    rng, later = np.random.default_rng(4), np.arange(1, rows)
    a, b = (rows * rng.random((2, 4 * rows)) ** 4.3).astype(int)
    A = _network(np.r_[a, later], np.r_[b, rng.integers(later)], 1.0, rows)
    return _part(A + 1e-4 * sp.identity(rows), rng.permutation(rows))


def biharmonic(rows: int) -> Csr:
    """On a Delaunay mesh in a mesher's order, with one node in 500 held."""
    grid = Simplices.box(*[_side(rows, 2)] * 2).points
    points = np.random.default_rng(5).permutation(
        grid + 0.2 * np.sin(grid[:, ::-1] * 5) * (grid % grid.max() > 0)
    )
    mesh = Simplices(points, Delaunay(points).simplices)
    K = mesh.stiffness()
    return _part(K @ sp.diags(1 / mesh.masses()) @ K, np.arange(len(points)) % 500 > 0)


def matern_field(rows: int) -> Csr:
    """Its precision matrix, with one node in 100 observed."""
    mesh = Simplices.box(k := _side(rows, 2), k)
    masses, decay = mesh.masses(), 200 / k**2
    root = mesh.stiffness() + sp.diags(decay * masses)
    is_seen = np.random.default_rng(6).random(k * k) < 0.01
    return _part(root @ sp.diags(1 / (4 * np.pi * decay * masses)) @ root + sp.diags(4.0 * is_seen))


def heat_step(rows: int) -> Csr:
    mesh = Simplices.box(*[_side(rows, 3)] * 3)
    return _part(
        _summed(mesh.cells, mesh.volumes[:, None, None] * (1 + np.eye(4)) / 20) + 10 * mesh.stiffness()
    )


#: With the rows of the smaller size.
FAMILIES: dict[Callable[[int], Csr], int] = {
    quadratic_triangles: 68_000,
    quadratic_tetrahedra: 49_000,
    beam_by_nodes: 50_000,
    beam_by_components: 50_000,
    bone: 52_000,
    rubber: 35_000,
    thin_plate: 37_000,
    rotated_anisotropy: 62_000,
    landscape: 72_000,
    scaled_landscape: 72_000,
    reservoir: 64_000,
    lumped_node: 64_000,
    graph_with_hubs: 50_000,
    biharmonic: 40_000,
    matern_field: 49_000,
    heat_step: 59_000,
}
