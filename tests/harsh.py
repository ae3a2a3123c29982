"""Seeded families of matrices on which a stopping rule is easily fooled."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Problem(NamedTuple):
    A: sp.csr_matrix
    #: A definite matrix as an earlier step of the same simulation might have had it.
    earlier: sp.csr_matrix
    points: np.ndarray
    #: See `exact.bodies_of`.
    floating: bool | np.ndarray = False
    free: np.ndarray | None = None
    modes: np.ndarray | None = None
    #: The matrix that A has been rounded from.
    meant: sp.csr_matrix | None = None


def springs(a, b, stiffness, n):
    """The Laplacian of a graph."""
    incidence = sp.csr_matrix((np.ones(len(a)), (np.arange(len(a)), a)), shape=(len(a), n))
    incidence = incidence - sp.csr_matrix((np.ones(len(b)), (np.arange(len(b)), b)), shape=(len(b), n))
    return symmetric(incidence.T @ sp.diags(stiffness * np.ones(len(a))) @ incidence)


def symmetric(A):
    return sp.csr_matrix((A + A.T) / 2).sorted_indices()


def conduction(cells, across=1.0):
    """Linear triangles on a square of cells with these coefficients, and no boundary condition."""
    node = np.arange((len(cells) + 1) ** 2).reshape(len(cells) + 1, -1)
    corners = node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]
    return sum(
        springs(
            corners[i].ravel(),
            corners[i - 1].ravel(),
            cells.ravel() / 2 * (1 if i % 2 else across),
            node.size,
        )
        for i in range(4)
    )


def nodes(size):
    """The coordinates of that square's nodes, and which lie inside."""
    points = np.indices((size + 1, size + 1)).reshape(2, -1).T / size
    return points, ((points > 0) & (points < 1)).all(axis=1)


def clamped(cells, earlier, across=1.0):
    points, inside = nodes(len(cells))
    A, old = (conduction(each, across)[inside][:, inside] for each in (cells, earlier))
    return Problem(A, old, points[inside])


def boxes(rng, contrast, size, count=None, tall=False):
    """Stiff boxes in a soft square, and the same with one more."""
    cells = np.ones((size, size))
    for _ in range((count or rng.integers(2, 8)) + 1):
        before = cells.copy()
        height, width = (rng.integers(size // 2, size - 4), 1) if tall else rng.integers(1, 6, 2)
        i, j = rng.integers(2, size - 1 - height), rng.integers(2, size - 1 - width)
        cells[i : i + height, j : j + width] = contrast
    return (before, cells)[:: rng.choice([1, -1])]


def inclusions(rng, contrast, scale=1):
    return clamped(*boxes(rng, contrast, scale * rng.choice([20, 26, 32])))


def channels(rng, contrast, scale=1):
    return clamped(*boxes(rng, contrast, scale * rng.choice([20, 26, 32]), tall=True))


def elasticity(rng, contrast, scale=1):
    """Bilinear plane-strain elements with stiff grains, clamped on one side."""
    size, corner = scale * rng.choice([12, 16]), np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    element = np.zeros((8, 8))
    for point in corner / np.sqrt(3):
        gradient = corner * (1 + corner * point)[:, ::-1] / 2
        strain = np.zeros((3, 4, 2))
        strain[0, :, 0], strain[1, :, 1], strain[2] = *gradient.T, gradient[:, ::-1]
        element += (
            strain.reshape(3, 8).T @ [[3.5, 1.5, 0], [1.5, 3.5, 0], [0, 0, 1]] @ strain.reshape(3, 8) / 4
        )
    node = np.arange((size + 1) ** 2).reshape(size + 1, -1)
    cell = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]], -1).reshape(-1, 4)
    dofs = (2 * cell[:, :, None] + [0, 1]).reshape(-1, 8)
    positions, first = (dofs.repeat(8, 1).ravel(), np.tile(dofs, 8).ravel()), 2 * (size + 1)
    A, old = (
        symmetric(sp.csr_matrix((np.outer(cells, element).ravel(), positions))[first:, first:])
        for cells in boxes(rng, contrast, size, rng.integers(1, 4))
    )
    points = nodes(size)[0].repeat(2, axis=0)[first:]
    along = np.arange(len(points)) % 2
    return Problem(
        A, old, points, modes=np.c_[1 - along, along, np.where(along, points[:, 0], -points[:, 1])]
    )


def ties(rng, contrast):
    plain = clamped(*[np.ones((rng.choice([20, 30]),) * 2)] * 2)
    n = len(plain.points)
    a, b = rng.choice(n, (2, rng.integers(2, 12)), replace=False)
    pair = [plain.A + springs(a[skip:], b[skip:], contrast, n) for skip in rng.permutation(2)]
    return Problem(*pair, plain.points)


def penalty_rows(rng, contrast, scale=1):
    cells, (points, inside) = boxes(rng, 100.0, 20 * scale), nodes(20 * scale)
    penalty = sp.diags(~inside * 10.0 ** rng.choice([9, 12, 16, 20, 30, 36]))
    return Problem(*(symmetric(conduction(each) + penalty) for each in cells), points, free=inside)


def anisotropy(rng, contrast, scale=1):
    return clamped(*boxes(rng, 10.0, scale * rng.choice([20, 30])), across=contrast**-0.5)


def shifted_neumann(rng, contrast, scale=1):
    cells = boxes(rng, 100.0, 22 * scale)
    A, old = (
        conduction(each) + sp.eye((22 * scale + 1) ** 2) * 100 / contrast * k
        for each, k in zip(cells, (1, 1e3), strict=True)
    )
    return Problem(symmetric(A), symmetric(old), nodes(22 * scale)[0])


def pure_neumann(rng, contrast, scale=1):
    A, old = map(conduction, boxes(rng, contrast, 22 * scale))
    return Problem(
        A, symmetric(old + sp.eye((22 * scale + 1) ** 2) / 100), nodes(22 * scale)[0], floating=True
    )


def weak_links(rng, contrast):
    """Tight communities in a chain, the first one grounded."""
    count, members = rng.integers(2, 8), 50
    n = count * members
    a = np.arange(n).repeat(4)
    b = a - a % members + np.where(np.arange(4 * n) % 4, rng.integers(0, members, 4 * n), (a + 1) % members)
    inner = springs(a, b, 1.0, n) + sp.diags(np.arange(n) == 0, dtype=float)
    ends, links = np.arange(count - 1) * members + 7, contrast ** -rng.uniform(0.5, 1, count - 1)
    closed = np.where(np.arange(count - 1) == rng.integers(count - 1), 1, links)
    pair = (symmetric(inner + springs(ends, ends + members, each, n)) for each in (links, closed))
    return Problem(*pair, np.c_[np.arange(n) / n, rng.random(n)])


def kernel(rng, contrast):
    """A Gaussian process's covariance, with a nugget."""
    points, length = rng.random((120, 2)), rng.uniform(0.1, 0.4)
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    pair = (np.exp(-squares / (k * length) ** 2) + np.eye(120) * k**20 * 100 / contrast for k in (1, 1.2))
    return Problem(*map(symmetric, pair), points)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        inclusions,
        channels,
        elasticity,
        ties,
        penalty_rows,
        anisotropy,
        shifted_neumann,
        pure_neumann,
        weak_links,
        kernel,
    )
}
#: Those on a grid, which can be refined.
GRIDS = [name for name in FAMILIES if name not in ("ties", "weak links", "kernel")]


def shuffled(rng, problem):
    """With the nodes in random order, as a mesher may leave them."""
    size = 1 if problem.modes is None else 2
    order = (size * rng.permutation(len(problem.points) // size)[:, None] + np.arange(size)).ravel()
    A, earlier = (symmetric(matrix[order][:, order]) for matrix in problem[:2])
    free, modes = (None if rows is None else rows[order] for rows in problem[4:6])
    return Problem(A, earlier, problem.points[order], problem.floating, free, modes)
