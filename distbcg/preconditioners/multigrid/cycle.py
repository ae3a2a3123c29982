"""The V-cycle.

It is the symmetric Gauss-Seidel inverse plus a semidefinite coarse correction, so M is definite whatever the
hierarchy is. No eigenvalue has to be estimated.
"""

from __future__ import annotations

from ..._base.collective import extremes
from ..._base.runtime import Comm, PETSc
from ...blocks.block import Block
from ...blocks.kernels import Kernels
from ...blocks.preconditioner import Description, Preconditioner, Traits
from .fused import FusedVCycle, column_units
from .levels import Hierarchy
from .sweeps import NumpyCycle

# Single precision perturbs a cycle by 6e-8 over the root of the softest mode's Rayleigh quotient.
_SINGLE_IF_ABOVE = 1e-9


def precision_option(prefix: str) -> str:
    precision = str(PETSc.Options(prefix).getString("precision", "auto"))
    if precision not in ("auto", "single", "double"):
        raise ValueError(f"-{prefix}precision must be auto, single or double, not {precision!r}")
    return precision


class Multigrid(Preconditioner):
    def __init__(self, comm: Comm, hierarchy: Hierarchy, kernels: Kernels, precision: str) -> None:
        """Collective. It makes its own copy of the levels."""
        levels, inverse, softest, sizes, makers = hierarchy
        is_safe = precision == "auto" and softest > _SINGLE_IF_ABOVE
        is_single = kernels.compiled and (precision == "single" or is_safe)
        self._comm, self._kernels, self.traits = comm, kernels, Traits("product", noise=1e-3 * is_single)
        self._scale = levels[0].scale[: levels[0].A.shape[0]]
        self._cycle: FusedVCycle | NumpyCycle
        if kernels.compiled:
            scales = extremes(comm, self._scale[self._scale > 0])
            self.fused = self._cycle = FusedVCycle(comm, hierarchy, kernels, is_single, scales)
        else:
            self._cycle = NumpyCycle(levels, inverse)
        maker, real = " and ".join(makers) or "no coarsening", "single" if is_single else "double"
        application = f"by blocks ({len(sizes)} levels, {maker}, {real} precision)"
        self._description = Description(
            "amg", application, sum(level.messages for level in levels), table(sizes)
        )

    def describe(self) -> Description:
        return self._description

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
