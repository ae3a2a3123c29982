"""Seeded families from network and landscape codes, on which a guess about A easily goes wrong."""

import numpy as np
import scipy.sparse as sp
from exact import residual
from harsh import Problem, boxes, conduction, elasticity, inclusions, nodes, springs, symmetric
from scipy.sparse.csgraph import connected_components


def leaky(contrast, bits, size=22, rng=None):
    """A metal block whose only way to the ground is a leak of so many last bits of its diagonal."""
    cells = np.ones((size, size)) if rng is None else rng.uniform(1, 2, (size, size))
    cells[size // 3 : -size // 3, size // 3 : -size // 3] *= contrast
    A = conduction(cells)
    return symmetric(A + sp.diags(bits * np.spacing(A.diagonal()) * (A.diagonal() > contrast)))


def leaky_conductor(rng, contrast):
    A = leaky(min(contrast, 1e10), 2.0 ** rng.integers(1, 9))
    return Problem(A, symmetric(A + sp.eye(A.shape[0])), nodes(22)[0])


def pores(size, conductances, rng):
    """A square network with half of its throats closed, grounded on one side; and its floating bodies."""
    node = np.arange(size**2).reshape(size, size)
    a, b = np.r_[node[:-1].ravel(), node[:, :-1].ravel()], np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    is_open = rng.random(len(a)) < 0.55
    ground = (node.ravel() < size) | ~np.isin(node.ravel(), np.r_[a[is_open], b[is_open]])
    A = symmetric(
        springs(a[is_open], b[is_open], conductances(is_open.sum()), size**2) + sp.diags(1.0 * ground)
    )
    body = connected_components(A)[1]
    return A, np.unique(np.where(np.isin(body, body[ground]), -1, body), return_inverse=True)[1] - 1


def pore_network(rng, contrast):
    A, labels = pores(25, lambda count: np.round(contrast ** rng.uniform(0, 0.75, count)), rng)
    return Problem(A, symmetric(A + sp.eye(625)), nodes(24)[0], floating=labels)


def rounded(A, digits):
    """To single precision, or to so many digits."""
    A = A.copy()
    A.data[:] = (
        A.data.astype(np.float32) if digits == "single" else [float(f"{x:.{digits}g}") for x in A.data]
    )
    return A


def rounded_neumann(rng, contrast):
    cells = boxes(rng, contrast**0.25, 22)[0] * rng.uniform(1, 2, (22, 22))
    A, ones = rounded(conduction(cells), ["single", 7, 10, 12][rng.integers(4)]), np.ones((529, 1))
    meant = symmetric(A + sp.diags(residual(A, 0 * ones, ones)[:, 0].astype(float)))
    return Problem(A, symmetric(meant + sp.eye(529) / 100), nodes(22)[0], floating=True, meant=meant)


def unit_diagonal(A):
    scale = sp.diags(A.diagonal() ** -0.5)
    return symmetric(scale @ A @ scale)


def scaled_inclusions(rng, contrast):
    problem = inclusions(rng, contrast)
    return Problem(*map(unit_diagonal, problem[:2]), problem.points)


def with_lumped_node(A, tie):
    n = A.shape[0]
    return symmetric(sp.block_diag([A, [[0]]]) + springs(np.arange(n), np.full(n, n), tie, n + 1))


def lumped_node(rng, contrast):
    problem, tie = inclusions(rng, contrast), 10 ** rng.uniform(-3, 1)
    return Problem(*(with_lumped_node(A, tie) for A in problem[:2]), np.r_[problem.points, [[0, 0]]])


def hubs(n, rng):
    """The Laplacian of a connected graph whose degrees have a power-law tail."""
    (a, b), later = (n * rng.random((2, 3 * n)) ** 4).astype(int), np.arange(1, n)
    return springs(np.r_[a, later], np.r_[b, rng.integers(later)], 1.0, n)


def graph_with_hubs(rng, contrast):
    A = hubs(400, rng)
    return Problem(*(symmetric(A + k / contrast * sp.eye(400)) for k in (100, 1e4)), rng.random((400, 2)))


def bare_elasticity(rng, contrast):
    return elasticity(rng, contrast)._replace(modes=None)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        leaky_conductor,
        pore_network,
        rounded_neumann,
        scaled_inclusions,
        lumped_node,
        graph_with_hubs,
        bare_elasticity,
    )
}
