"""A clamped beam of trilinear hexahedra."""

from __future__ import annotations

import itertools

import numpy as np

from .._base.runtime import Array, Comm, Mat, PETSc
from .._base.threads import takes_turns
from .grid import Grid

_POISSON_RATIO = 0.3
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_OFFSETS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


@takes_turns
def elasticity3d(nx: int, ny: int, nz: int, comm: Comm | None = None) -> Mat:
    """A beam of unit cubes with E = 1 and ν = 0.3, clamped at x = 0. Collective.

    Args:
        nx, ny, nz: Free nodes in each direction. Node (i, j, k) lies at (i + 1, j, k).
        comm: By default PETSc's world.

    Returns:
        An AIJ Mat of block size 3, with the rigid-body modes as its near null space. Node (i, j, k) has the
        three rows from 3((i·ny + j)·nz + k) on.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.elasticity3d(4, 2, 2).getSize()
        (48, 48)
    """
    grid = Grid((nx, ny, nz), 3, comm)
    if min(ny, nz) < 2:
        raise ValueError("a beam needs at least 2 nodes across: ny and nz must be 2 or more")
    shares = _shares()

    def couplings(nodes: Array) -> Array:
        origin = nodes[:, None] - _CORNERS
        exists = ((origin >= (-1, 0, 0)) & (origin < (nx - 1, ny - 1, nz - 1))).all(axis=2)
        values = np.zeros((len(nodes), *shares.shape[1:]))
        # Elements are added in one order for (i, j) and (j, i), so the matrix is exactly symmetric.
        for corner, share in enumerate(shares):
            values[exists[:, corner]] += share
        return values

    A = grid.assemble(_OFFSETS, couplings)
    positions = A.createVecLeft()
    positions.setArray((grid.coordinates(grid.nodes) + np.array([1.0, 0, 0])).ravel())
    modes = PETSc.NullSpace().createRigidBody(positions)
    A.setNearNullSpace(modes)
    modes.destroy()
    positions.destroy()
    return A


def _shares() -> Array:
    """What the element that has a node as corner c adds to its rows, by c, unknown, offset and unknown."""
    stiffness, shares = _element(), np.zeros((8, 3, 27, 3))
    for a, b in np.ndindex(8, 8):
        shares[a, :, (_CORNERS[b] - _CORNERS[a] + 1) @ (9, 3, 1)] = stiffness[a, :, b]
    return shares


def _element() -> Array:
    """The stiffness of the unit cube by corner, unknown, corner and unknown; 2×2×2 Gauss points are exact."""
    nu = _POISSON_RATIO
    lame, shear = nu / ((1 + nu) * (1 - 2 * nu)), 1 / (2 * (1 + nu))
    points = 0.5 + (_CORNERS - 0.5) / np.sqrt(3)
    factors = np.where(_CORNERS == 1, points[:, None], 1 - points[:, None])
    gradients = factors.prod(axis=2, keepdims=True) / factors * (2 * _CORNERS - 1)
    products = np.einsum("pai,pbj->aibj", gradients, gradients) / 8
    laplace = np.einsum("akbk,ij->aibj", products, np.eye(3))
    stiffness = lame * products + shear * (products.transpose(0, 3, 2, 1) + laplace)
    return (stiffness + stiffness.transpose(2, 3, 0, 1)) / 2
