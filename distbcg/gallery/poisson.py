"""The Dirichlet Laplacian by finite differences, unscaled."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Comm, Mat
from .grid import Grid


def poisson2d(nx: int, ny: int, comm: Comm | None = None) -> Mat:
    """The stencil (4, −1) on nx × ny interior points. Point (i, j) has row i·ny + j."""
    return _laplacian((nx, ny), comm)


def poisson3d(nx: int, ny: int, nz: int, comm: Comm | None = None) -> Mat:
    """The stencil (6, −1) on nx × ny × nz interior points. Point (i, j, k) has row (i·ny + j)·nz + k."""
    return _laplacian((nx, ny, nz), comm)


def _laplacian(shape: tuple[int, ...], comm: Comm | None) -> Mat:
    axes = np.eye(len(shape), dtype=int)
    offsets = np.vstack([-axes, 0 * axes[0], axes[::-1]])
    stencil = np.where(offsets.any(axis=1), -1.0, 2.0 * len(shape))
    return Grid(shape, 1, comm).assemble(offsets, lambda nodes: stencil[:, None])
