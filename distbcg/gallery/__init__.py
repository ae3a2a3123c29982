"""Model problems."""

from .eeg import head
from .elasticity import elasticity3d
from .poisson import poisson2d, poisson3d
from .resistivity import ground
from .sources import electrodes

__all__ = ["elasticity3d", "electrodes", "ground", "head", "poisson2d", "poisson3d"]
