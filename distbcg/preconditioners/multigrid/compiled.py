"""The cycle of sweeps.py in C, as lists of steps: one call runs all that lies between two exchanges."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..._base.memory import aligned_empty
from ..._base.runtime import Array, PETSc
from ...blocks.halo import Exchange, Halo
from ...blocks.kernels import MOST_NARROW, _native
from .fine_rhs import BlockRhs, PseudoBlockRhs
from .levels import Level
from .prepared import Prepared, prepare, with_quads

_DESCEND, _RESTRICT_BORDER, _INTERPOLATE_BORDER, _ASCEND, _ADD_BORDER, _SOLVE, _PACK, _ADD, _DOT = range(9)

Step: TypeAlias = tuple[Any, ...]


class _Program:
    """Steps and exchanges on given panels."""

    def __init__(self, stride: int, real: type) -> None:
        self._stride, self._real = stride, real
        self.steps: list[Step] = []
        self.before: list[tuple[tuple[Step, ...], Exchange]] = []
        self.squares = np.zeros(stride)

    def _exchange(self, exchange: Exchange) -> None:
        self.before.append((tuple(self.steps), exchange))
        self.steps = []

    def _message(self, halo: Halo) -> Array:
        return np.empty((len(halo.sent_rows), self._stride), self._real)

    def fill(self, halo: Halo, panel: Array) -> None:
        if halo:
            self.steps.append((_PACK, halo.sent_rows, packed := self._message(halo), panel))
            self._exchange(halo.exchange(packed, panel[halo.own :]))

    def collect(self, halo: Halo, panel: Array) -> None:
        if halo:
            self._exchange(halo.exchange(packed := self._message(halo), panel[halo.own :], back=True))
            self.steps.append((_ADD, halo.sent_rows, packed, panel))


class CompiledCycle:
    """Methods are collective. `name` is an instruction set whose vectors fit `stride` columns."""

    def __init__(self, levels: list[Level], inverse: Array, real: type) -> None:
        self._levels, self._inverse, self._real = [prepare(level, real) for level in levels], inverse, real
        #: That of the finest level, which only the blocks' way in and out reads.
        self.scale = self._levels[0].arrays[-1]
        self._entries = sum(level.entries for level in self._levels)
        # A level's b and x serve the level above as well, with other rows of the neighbours.
        arounds = [level.around.extent for level in levels] + [len(inverse)]
        self._extents = np.maximum(arounds, [0] + [level.below.extent for level in levels]).tolist()
        self._memory: Array = np.empty(0, real)
        self._programs: dict[tuple[int, bool, bool], _Program] = {}

    def solve(self, name: str, stride: int, b: BlockRhs | PseudoBlockRhs) -> Array:
        """The finest level's x, which lasts until the next call."""
        self._run(name, stride, b, is_whole=True)
        return self._memory[: self._levels[0].around.own * stride].reshape(-1, stride)

    def squares(self, name: str, stride: int, b: BlockRhs | PseudoBlockRhs) -> Array:
        """This rank's share of the products of b and x, for which the way down is enough."""
        program = self._run(name, stride, b, is_whole=False)
        return b.sums[0] if isinstance(b, PseudoBlockRhs) else program.squares[: len(b.unit)].copy()

    def _run(self, name: str, stride: int, b: BlockRhs | PseudoBlockRhs, is_whole: bool) -> _Program:
        if (program := self._programs.get(kind := (stride, is_whole, isinstance(b, PseudoBlockRhs)))) is None:
            program = self._programs[kind] = self._compile(*kind)
        call: Any = _native.pseudo_block_sweep if isinstance(b, PseudoBlockRhs) else _native.sweep
        program.squares[:] = 0
        for steps, exchange in program.before:
            call(name, stride, self._memory.itemsize, steps, b)
            exchange.run()
        call(name, stride, self._memory.itemsize, tuple(program.steps), b)
        if isinstance(b, PseudoBlockRhs):
            b.sums[0] += program.squares[: len(b.unit)]
        PETSc.Log.logFlops(2 * (1 + is_whole) * self._entries * stride)
        return program

    @cached_property
    def _narrow_levels(self) -> list[Prepared]:
        return [with_quads(level) for level in self._levels]

    def _panels(self, stride: int) -> tuple[list[Any], list[Array]]:
        """b and x of each level. The finest b is not stored."""
        edges = np.cumsum(self._extents + self._extents[1:])
        if len(self._memory) < edges[-1] * stride:
            self._programs.clear()
            self._memory = aligned_empty(edges[-1] * stride, self._real)
        panels = np.split(self._memory[: edges[-1] * stride].reshape(-1, stride), edges[:-1])
        return [None, *panels[len(self._extents) :]], panels[: len(self._extents)]

    def _compile(self, stride: int, is_whole: bool, pseudo_block: bool) -> _Program:
        """bᴴx is a level's part, from its way down, plus the next level's bᴴx. So b is read only once."""
        (b, x), program = self._panels(stride), _Program(stride, self._real)
        levels = self._narrow_levels if stride <= MOST_NARROW else self._levels
        # The levels that add their part. A `PseudoBlockRhs` has most of the finest one's already.
        summed = int(pseudo_block) if is_whole else len(self._levels)
        for depth, (arrays, around, below, _) in enumerate(levels):
            program.steps.append((_DESCEND, arrays, b[depth], x[depth], b[depth + 1]))
            program.fill(around, x[depth])
            # The stages on the border do not read b.
            program.steps.append((_RESTRICT_BORDER, arrays, x[depth], x[depth], b[depth + 1]))
            if depth < summed:
                program.steps.append((_ADD_BORDER, arrays, None, x[depth], program.squares))
            if depth < summed and (depth or not pseudo_block):
                program.steps.append((_DOT, x[depth][: around.own], x[depth], program.squares))
            program.collect(below, b[depth + 1])
        program.steps.append((_SOLVE, self._inverse, b[-1], x[-1]))
        for depth, (arrays, around, below, _) in reversed(list(enumerate(levels if is_whole else ()))):
            program.fill(below, x[depth + 1])
            program.steps.append((_INTERPOLATE_BORDER, arrays, x[depth], x[depth], x[depth + 1]))
            program.fill(around, x[depth])
            program.steps.append((_ASCEND, arrays, b[depth], x[depth], x[depth + 1]))
        if summed:
            own = self._levels[summed - 1].below.own
            program.steps.append((_DOT, b[summed][:own], x[summed], program.squares))
        return program
