"""The Dirichlet Laplacian by finite differences, unscaled."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Comm, Mat
from .._base.threads import takes_turns
from .grid import Grid


@takes_turns
def poisson2d(nx: int, ny: int, comm: Comm | None = None) -> Mat:
    """The 5-point stencil (4, −1) with Dirichlet boundaries. Collective.

    Args:
        nx, ny: Interior points in each direction.
        comm: By default PETSc's world.

    Returns:
        An AIJ Mat. Point (i, j) has row i·ny + j.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.poisson2d(3, 4).getSize()
        (12, 12)
    """
    return _laplacian((nx, ny), comm)


@takes_turns
def poisson3d(nx: int, ny: int, nz: int, comm: Comm | None = None) -> Mat:
    """The 7-point stencil (6, −1) with Dirichlet boundaries. Collective.

    Args:
        nx, ny, nz: Interior points in each direction.
        comm: By default PETSc's world.

    Returns:
        An AIJ Mat. Point (i, j, k) has row (i·ny + j)·nz + k.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.poisson3d(2, 3, 4).getSize()
        (24, 24)
    """
    return _laplacian((nx, ny, nz), comm)


def _laplacian(shape: tuple[int, ...], comm: Comm | None) -> Mat:
    axes = np.eye(len(shape), dtype=int)
    offsets = np.vstack([-axes, 0 * axes[0], axes[::-1]])
    stencil = np.where(offsets.any(axis=1), -1.0, 2.0 * len(shape))
    return Grid(shape, 1, comm).assemble(offsets, lambda nodes: stencil[:, None])
