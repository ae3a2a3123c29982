"""Model problems, assembled in parallel."""

from .elasticity import elasticity3d
from .poisson import poisson2d, poisson3d

__all__ = ["elasticity3d", "poisson2d", "poisson3d"]
