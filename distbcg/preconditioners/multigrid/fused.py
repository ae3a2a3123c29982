"""The compiled V-cycle on blocks, with the passes of an iteration done on its finest level."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np

from ..._base.collective import extremes
from ..._base.runtime import MPI, Array, Comm
from ..._base.small import power_of_two
from ...blocks.block import Block, padded_width
from ...blocks.kernels import LANES, MOST_NARROW, Kernels
from ...blocks.preconditioner import ScaledPanel
from .fine_rhs import BlockRhs, PseudoBlockRhs
from .levels import Hierarchy

# Directions in single precision keep 15 digits in each row while the rows' scales differ by less.
_WIDEST_SCALES = 1e20
_MOST_VECTORS = 5  # in a row of a panel
_MOST_PSEUDO_BLOCK = 48  # columns


def column_units(comm: Comm, kernels: Kernels, W: Block, scale: Array) -> Array:
    """Collective. Powers of two that bring each scaled column near 1, or single precision could overflow."""
    comm.Allreduce(MPI.IN_PLACE, largest := kernels.largest(W.array, scale), MPI.MAX)
    return 1 / power_of_two(largest)


class FusedVCycle:
    """A `FusedCycle`."""

    def __init__(self, comm: Comm, hierarchy: Hierarchy, kernels: Kernels, is_single: bool) -> None:
        from .compiled import CompiledCycle  # needs the C extension

        self._comm, self._kernels, self._real = comm, kernels, np.float32 if is_single else np.float64
        self._compiled = CompiledCycle(hierarchy.levels, hierarchy.inverse, self._real)
        self._scale = self._compiled.scale
        scales = extremes(comm, self._scale[self._scale > 0])
        self.largest_scale = max(float(scales[1]), 0.0)
        self._is_tame = is_single and 0 < scales[1] < _WIDEST_SCALES * scales[0]

    def rescale(self, factor: float) -> None:
        """Not collective. Multiply the scale of the finest level."""
        self._scale *= factor
        self.largest_scale *= factor

    def apply_with_gram(self, W: Block, Z: Block, is_basis: bool, norms: Array | None = None) -> Array | None:
        gram = np.empty((W.width, W.width)) if self._layout(W.width)[1] >= W.width else None
        self.apply(W, Z, np.ones(W.width) if is_basis else self._units(W, norms), gram)
        return gram

    def block_step(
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

    def squares(self, W: Block, norms: Array | None = None) -> Array:
        unit = self._units(W, norms)
        slabs: Iterable[tuple[str, int, BlockRhs | PseudoBlockRhs]] = self._slabs(
            BlockRhs(W.array, W.array, unit)
        )
        if W.row_major and self.takes_pseudo_block(W.width):  # the same exchanges, and a faster sweep
            slabs = [
                (*self._layout(W.width), PseudoBlockRhs(W.array, None, unit, None, np.empty((2, W.width))))
            ]
        return np.concatenate([self._compiled.squares(*slab) for slab in slabs]) / unit / unit

    def takes_pseudo_block(self, width: int) -> bool:
        return self._is_tame and width <= self._layout(width)[1] <= min(
            padded_width(width), _MOST_PSEUDO_BLOCK
        )

    def _units(self, W: Block, norms: Array | None) -> Array:
        if norms is not None and self._is_tame:
            floats: Any = norms.tolist()  # far faster to compare than NumPy's scalars
            if all(1e-100 < norm < 1e100 for norm in floats):
                return 1 / power_of_two(norms * self.largest_scale)
        return column_units(self._comm, self._kernels, W, self._scale)

    def _layout(self, width: int) -> tuple[str, int]:
        return _layout(self._kernels.name, np.dtype(self._real).itemsize, width)

    def _slabs(self, whole: BlockRhs) -> Iterator[tuple[str, int, BlockRhs]]:
        """As many columns at a time as a panel holds."""
        W, Z, unit, gram, _ = whole
        most = self._layout(len(unit))[1]
        for first in range(0, len(unit), most):
            slab = slice(first, first + most)
            width = len(unit[slab])
            layout = (self._kernels.name, width) if width <= MOST_NARROW else self._layout(width)
            yield *layout, BlockRhs(W[:, slab], Z[:, slab], unit[slab], gram)

    def apply(self, W: Block, Z: Block, unit: Array, gram: Array | None) -> None:
        for slab in self._slabs(BlockRhs(W.array, Z.array, unit, gram)):
            self._compiled.solve(*slab)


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
