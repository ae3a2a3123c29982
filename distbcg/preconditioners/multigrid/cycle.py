"""The V-cycle.

It is the symmetric Gauss-Seidel inverse plus a semidefinite coarse correction, so M is definite whatever the
hierarchy is. No eigenvalue has to be estimated.
"""

from __future__ import annotations

import numpy as np

from ..._base.runtime import Comm, PETSc
from ...blocks.block import Block
from ...blocks.digest import digest
from ...blocks.kernels import Kernels
from ...blocks.preconditioner import Description, Preconditioner, Traits
from .fused import FusedVCycle, column_units
from .levels import Hierarchy
from .sweeps import NumpyCycle

# Single precision perturbs a cycle by 6e-8 over the root of the softest mode's Rayleigh quotient.
_SINGLE_IF_ABOVE = 1e-9
# With Galerkin products and convergent sweeps M ≥ A. This leaves room for ten times that perturbation.
_LARGEST = 1.04


def precision_option(prefix: str) -> str:
    precision = str(PETSc.Options(prefix).getString("precision", "auto"))
    if precision not in ("auto", "single", "double"):
        raise ValueError(f"-{prefix}precision must be auto, single or double, not {precision!r}")
    return precision


class Multigrid(Preconditioner):
    def __init__(
        self, comm: Comm, hierarchy: Hierarchy, makers: list[str], kernels: Kernels, precision: str
    ) -> None:
        """Collective. It makes its own copy of the levels."""
        levels, inverse, softest, sizes, _ = hierarchy
        is_safe = precision == "auto" and softest > _SINGLE_IF_ABOVE
        is_single = kernels.compiled and (precision == "single" or is_safe)
        bound = _LARGEST if softest > _SINGLE_IF_ABOVE else np.inf
        self._comm, self._kernels = comm, kernels
        self.traits = Traits("product", noise=1e-3 * is_single, eigenvalue_bound=bound)
        self._scale = levels[0].scale[: levels[0].around.own].copy()
        self._cycle: FusedVCycle | NumpyCycle
        if kernels.compiled:
            self.fused = self._cycle = FusedVCycle(comm, hierarchy, kernels, is_single)
        else:
            self._cycle = NumpyCycle(levels, inverse)
        self.digest = digest(inverse, np.array([is_single]), *(level.coarse_scale for level in levels))
        maker, real = " and ".join(makers) or "no coarsening", "single" if is_single else "double"
        application = f"by blocks ({len(sizes)} levels, {maker}, {real} precision)"
        self._description = Description(
            "amg", application, sum(level.messages for level in levels), table(sizes)
        )

    def describe(self) -> Description:
        return self._description

    def rescale(self, factor: float) -> None:
        """Not collective. It becomes the cycle for so many times its matrix."""
        self._scale *= factor**-0.5
        if factor != 1:
            self.digest = digest(np.array([self.digest], np.uint64), np.array([factor]))
        if isinstance(self._cycle, FusedVCycle):
            self._cycle.rescale(factor**-0.5)

    def apply(self, W: Block, Z: Block) -> None:
        unit, scale = column_units(self._comm, self._kernels, W, self._scale), self._scale[:, None]
        if isinstance(self._cycle, NumpyCycle):
            Z.array[...] = self._cycle.solve(W.array * scale * unit) * scale / unit
        else:
            self._cycle.apply(W, Z, unit, None)


def table(sizes: list[list[int]]) -> tuple[str, ...]:
    rows = [("level", "rows", "nonzeros", "ranks"), *((depth, *size) for depth, size in enumerate(sizes))]
    complexity = sum(nonzeros for _, nonzeros, _ in sizes) / max(sizes[0][1], 1)
    lines = ("{:>5} {:>12} {:>13} {:>6}".format(*row) for row in rows)
    return *lines, f"operator complexity {complexity:.2f}"
