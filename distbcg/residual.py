"""The true residual of a group's columns, and how far rounding has taken the recurrences from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._random import SIGNS, uniform
from ._runtime import Array
from ._small import EPS
from .blocks import extended
from .blocks.block import Block
from .blocks.space import Space
from .methods.base import Method, Work


@dataclass(frozen=True)
class Check:
    """Norms per column, in scaled units. The gap g is the true residual less that of the recurrences.

    Forming B − AX rounds too, by about ε times the terms of each row's sum. A times X with random signs
    measures those terms, for any kind of Mat.
    """

    residual: Array  # ‖b − Ax‖₂
    residual_noise: Array
    gap: Array  # ‖g‖ in the M⁻¹-norm
    gap_noise: Array
    energy: Array  # Re xᴴ(b + r) = ‖A⁻¹b‖²_A − error²


class System:
    """Some columns of B, in any layout or type, with their columns of X."""

    def __init__(self, space: Space, B: Array, X: Block) -> None:
        self.space, self.B, self.X = space, B, X
        self.m = X.width
        self.scale = np.ones(self.m)

    def load(self, R: Block) -> None:
        R.array[...] = self.B
        self.space.project(R)

    def start(self, work: Work, x_is_zero: bool) -> tuple[Array, Array]:
        """Put the residual, scaled to about 1, in R. Returns ‖b‖₂ and the energy of x."""
        R, _, T, U = work.columns(0, self.m)
        space = self.space
        self.load(U)
        size = space.largest(U)
        self.X.array[:, size == 0] = 0
        R.assign(U)
        if not x_is_zero:
            space.multiply(self.X, T)
            R.array -= T.array
            space.project(R)
            size = np.maximum(size, space.largest(R))
        # Powers of two scale without rounding, and squares of the result neither overflow nor vanish.
        self.scale = np.ldexp(1.0, np.frexp(np.where(size < np.inf, size, 1))[1].clip(-1000, 1000))
        R.array /= self.scale
        U.array /= self.scale
        squares = space.local_dots(U, U)
        b_squared, energy = space.sum(np.array([squares, 0 * squares if x_is_zero else self._energy(U, R)]))
        return np.sqrt(b_squared), energy

    def _energy(self, b: Block, r: Block) -> Array:
        """This rank's share of Re xᴴ(b + r). Overwrites b."""
        b.array += r.array
        return self.space.local_dots(self.X, b) / self.scale

    def check(self, work: Work, method: Method | None, precise: bool = False) -> Check:
        """Overwrites T, and leaves the gap in U. Without a method the gap is the whole residual."""
        _, _, T, U = work.columns(0, self.m)
        space = self.space
        noise, natural_noise = self._noise(T, U)
        self.load(U)
        if precise:
            extended.subtract_product(space, U, self.X)
        else:
            space.multiply(self.X, T)
            U.array -= T.array
        space.project(U)
        U.array /= self.scale
        self.load(T)
        T.array /= self.scale
        local = [noise, natural_noise, space.local_dots(U, U), self._energy(T, U)]
        if method is not None:
            method.subtract_residual(U)
        space.precondition(U, T)
        sums = space.sum(np.array([*local, space.local_dots(U, T)]))
        noise, natural_noise, residual, _, gap = np.sqrt(np.abs(np.where(np.isnan(sums), np.inf, sums)))
        energy = np.where(np.isfinite(sums[3]), sums[3], 0)
        rounding = EPS * extended.GAIN if precise else EPS
        return Check(residual, rounding * noise, gap, 2 * rounding * natural_noise, energy)

    def discard_overflow(self) -> bool:
        """Zero the columns of X that are not finite, and tell whether there were any."""
        overflown = self.space.largest(self.X) == np.inf
        self.X.array[:, overflown] = 0
        return bool(overflown.any())

    def _noise(self, T: Block, U: Block) -> tuple[Array, Array]:
        """This rank's share of the squared 2-norms and M⁻¹-norms of A times X with random signs."""
        signs = 2 * uniform(self.space.range, SIGNS) - 1
        np.multiply(self.X.array, (signs + np.sign(signs))[:, None], out=U.array)
        U.array /= self.scale
        self.space.multiply(U, T)
        self.space.precondition(T, U)
        return self.space.local_dots(T, T), self.space.local_dots(T, U)
