"""A block of ground with conductive bodies, as in a resistivity survey."""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array, Comm, Mat
from .._base.threads import takes_turns
from .grid import Grid
from .sources import mark_surface

_CONTRAST = 1e4
_SHARE = 0.12  # of the cells, in conductive bodies


@takes_turns
def ground(k: int, comm: Comm | None = None) -> Mat:
    """Finite volumes for a resistivity survey, with a contrast of 1e4. Collective.

    Args:
        k: Cells in each direction.
        comm: By default PETSc's world.

    Returns:
        An AIJ Mat. Cell (i, j, l) has row (ik + j)k + l, and those with i = 0 are grounded.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.ground(4).getSize()
        (64, 64)
    """
    from scipy.ndimage import gaussian_filter  # slow to import, and every command imports the gallery

    grid, axes = Grid((k,) * 3, 1, comm), np.eye(3, dtype=int)
    offsets = np.vstack([-axes, 0 * axes[0], axes[::-1]])
    smooth = gaussian_filter(np.random.default_rng(0).standard_normal(grid.shape), 1.5)
    resistivity = np.where(smooth > np.quantile(smooth, 1 - _SHARE), 1 / _CONTRAST, 1.0)
    # Air all around, and a perfect conductor below.
    resistivity = np.pad(resistivity, 1, constant_values=np.inf)
    resistivity[0] = 0

    def couplings(cells: Array) -> Array:
        around = resistivity[tuple((cells[:, None] + offsets + 1).transpose(2, 0, 1))]
        values = -2 / (around + around[:, 3:4])
        values[:, 3] = 0
        values[:, 3] = -values.sum(axis=1)
        return values[:, None, :, None]

    A = grid.assemble(offsets, couplings)
    mark_surface(A, np.arange(k**3 - k**2, k**3))
    return A
