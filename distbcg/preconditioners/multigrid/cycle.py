"""The V-cycle.

It is the symmetric Gauss-Seidel inverse plus a semidefinite coarse correction, so M is definite whatever the
hierarchy is. No eigenvalue has to be estimated.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from ..._base.collective import extremes
from ..._base.runtime import MPI, Array, Mat, PETSc, mpi_comm
from ..._base.small import power_of_two
from ...blocks.block import Block, padded_width
from ...blocks.entries import Triple
from ...blocks.kernels import LANES, Kernels
from ...blocks.preconditioner import LanePreconditioner, ScaledPanel
from .coarsening import hierarchy
from .fine_rhs import BlockRhs, PseudoBlockRhs
from .levels import build_levels
from .sweeps import NumpyCycle

# Single precision perturbs a cycle by 6e-8 over the root of the softest mode's Rayleigh quotient.
_SINGLE_IF_ABOVE = 1e-9
# Directions in single precision keep 15 digits in each row while the rows' scales differ by less.
_WIDEST_SCALES = 1e20
_MOST_VECTORS = 5  # in a row of a panel


class Multigrid(LanePreconditioner):
    type = "amg"
    is_fast = True

    def __init__(self, A: Mat, kernels: Kernels, prefix: str, rows: Triple | None = None) -> None:
        """Collective. A is a definite or semidefinite AIJ matrix, and `rows` its entries if they are at hand.

        It keeps nothing of PETSc's.
        """
        self._comm, self._kernels = mpi_comm(A.getComm()), kernels
        with hierarchy(A, prefix) as (operators, interpolations, makers):
            levels, inverse, softest = build_levels(operators, interpolations, rows)
            self.sizes: list[int] = [operator.getSize()[0] for operator in operators]
        precision = PETSc.Options(prefix).getString("precision", "auto")
        if precision not in ("auto", "single", "double"):
            raise ValueError(f"-{prefix}precision must be auto, single or double, not {precision!r}")
        is_single = kernels.compiled and (
            precision == "single" or (precision == "auto" and softest > _SINGLE_IF_ABOVE)
        )
        self._real = np.float32 if is_single else PETSc.ScalarType
        self.noise = 1e-3 * is_single
        maker = " and ".join(makers) or "no coarsening"
        self._summary = f"{len(self.sizes)} levels, {maker}, {'single' if is_single else 'double'} precision"
        self._scale = levels[0].scale[: levels[0].A.shape[0]]
        least, most = extremes(self._comm, self._scale[self._scale > 0])
        self.largest_scale = max(float(most), 0.0)
        self._is_tame = is_single and 0 < most < _WIDEST_SCALES * least

        #: Those that this rank sends for each level but the coarsest.
        self.level_messages = [level.messages for level in levels]
        self.messages = sum(self.level_messages)
        if kernels.compiled:
            from .compiled import CompiledCycle  # needs the C extension

            self._compiled = CompiledCycle(levels, inverse, self._real)
        else:
            self._numpy = NumpyCycle(levels, inverse)

    @property
    def application(self) -> str:
        return f"by blocks ({self._summary})"

    def apply(self, W: Block, Z: Block) -> None:
        self._apply(W, Z, self._units(W), None)

    def apply_with_gram(self, W: Block, Z: Block, is_basis: bool) -> Array | None:
        is_fused = self._kernels.compiled and self._layout(W.width)[1] >= W.width
        gram = np.empty((W.width, W.width)) if is_fused else None
        self._apply(W, Z, np.ones(W.width) if is_basis else self._units(W), gram)
        return gram

    def step(
        self, Q: Block, T: Block, Pi: Array, Phi: Array, gram: Array, norms: Array
    ) -> ScaledPanel | None:
        if not (Q.row_major and self._real is np.float32 and self._layout(Q.width)[1] >= Q.width):
            return None
        return self._panel(BlockRhs(Q.array, T.array, np.ones(Q.width), gram, (Pi, Phi, norms)))

    def pseudo_block_step(
        self, W: Block, T: Block | None, unit: Array, step: Array | None
    ) -> tuple[Array, ScaledPanel]:
        sums = np.empty((2, W.width))
        return sums, self._panel(PseudoBlockRhs(W.array, None if T is None else T.array, unit, step, sums))

    def _panel(self, b: BlockRhs | PseudoBlockRhs) -> ScaledPanel:
        name, stride = self._layout(len(b.unit))
        return ScaledPanel(self._compiled.solve(name, stride, b), self._scale, name)

    def squares(self, W: Block) -> Array | None:
        if not self._kernels.compiled:
            return None
        unit = self._units(W)
        slabs: Iterable[tuple[str, int, BlockRhs | PseudoBlockRhs]] = self._slabs(
            BlockRhs(W.array, W.array, unit)
        )
        if W.row_major and self.takes_pseudo_block(W.width):  # the same exchanges, and a faster sweep
            slabs = [
                (*self._layout(W.width), PseudoBlockRhs(W.array, None, unit, None, np.empty((2, W.width))))
            ]
        return np.concatenate([self._compiled.squares(*slab) for slab in slabs]) / unit / unit

    def takes_pseudo_block(self, width: int) -> bool:
        return self._is_tame and width <= self._layout(width)[1] <= padded_width(width)

    def _units(self, W: Block) -> Array:
        """Powers of two that bring each column near 1, or single precision could overflow."""
        largest = self._kernels.largest(W.array, self._scale)
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return 1 / power_of_two(largest)

    def _layout(self, width: int) -> tuple[str, int]:
        return _layout(self._kernels.name, np.dtype(self._real).itemsize, width)

    def _slabs(self, whole: BlockRhs) -> Iterator[tuple[str, int, BlockRhs]]:
        """As many columns at a time as a panel holds."""
        W, Z, unit, gram, _ = whole
        most = self._layout(len(unit))[1]
        for first in range(0, len(unit), most):
            slab = slice(first, first + most)
            yield *self._layout(len(unit[slab])), BlockRhs(W[:, slab], Z[:, slab], unit[slab], gram)

    def _apply(self, W: Block, Z: Block, unit: Array, gram: Array | None) -> None:
        if self._kernels.compiled:
            for slab in self._slabs(BlockRhs(W.array, Z.array, unit, gram)):
                self._compiled.solve(*slab)
        else:
            scale = self._scale[:, None]
            Z.array[...] = self._numpy.solve(W.array * scale * unit) * scale / unit


@cache
def _layout(best: str, itemsize: int, width: int) -> tuple[str, int]:
    """An instruction set and the width of its panels. Half-empty vectors would waste memory traffic."""
    names = list(LANES)[list(LANES).index(best) :]
    lanes = {name: LANES[name] * 8 // itemsize for name in names}
    strides = {name: -(-width // size) * size for name, size in lanes.items()}
    # The portable set has no fused multiply-add, so it serves only where one vector is enough.
    most = {name: size * (1 if name == "portable" != best else _MOST_VECTORS) for name, size in lanes.items()}
    name = min((name for name in names if strides[name] <= most[name]), key=strides.__getitem__, default=None)
    return (name, strides[name]) if name else (best, 4 * lanes[best])
