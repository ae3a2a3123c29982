"""The true residual of a group's columns, and how far rounding has taken the recurrences from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.random import SIGNS, bits
from .._base.runtime import Array
from .._base.small import EPS, hermitian_part
from ..blocks import extended
from ..blocks.block import Block
from ..blocks.space import Space
from ..methods.base import Method, Work

_NEGLIGIBLE = 1e4
_SAMPLES = 8
_MARGIN = 4  # on the noise, whose size is known on average only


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

    def __init__(self, space: Space, B: Array, X: Block, columns: range, has_guess: bool) -> None:
        self.space, self.columns, self.m = space, columns, len(columns)
        self.B, self.X = B[:, columns.start : columns.stop], X.columns(columns.start, columns.stop)
        self.scale = np.ones(self.m)
        self._x_is_zero = not has_guess

    def load(self, R: Block) -> None:
        R.array[...] = self.B
        self.space.project(R)

    def start(self, work: Work) -> tuple[Array, Array]:
        """Put the residual, scaled to about 1, in R. Returns ‖b‖₂ and the energy of x."""
        R, _, T, U = work.columns(0, self.m).blocks
        space, x_is_zero, self._x_is_zero = self.space, self._x_is_zero, False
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

    def known_form(self, work: Work) -> Array:
        """After `start`: BᴴA⁻¹B less the error matrix of the guess, X_0ᴴ(B + R_0)."""
        R, _, _, U = work.columns(0, self.m).blocks
        self.load(U)
        U.array += R.array * self.scale
        return hermitian_part(self.space.inner(self.X, U))

    def _energy(self, b: Block, r: Block) -> Array:
        """This rank's share of Re xᴴ(b + r). Overwrites b."""
        b.array += r.array
        return self.space.local_dots(self.X, b) / self.scale

    def check(
        self, work: Work, method: Method | None, natural: Array | float = 0.0, precise: bool = False
    ) -> Check:
        """Overwrites T, and leaves the gap in U. Without a method the gap is the whole residual.

        `natural` is the M⁻¹-norm of the residual by the recurrences.
        """
        _, _, T, U = work.columns(0, self.m).blocks
        space = self.space
        noise, natural_noise = self._noise(T, U, EPS * extended.GAIN if precise else EPS, natural)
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
        local = [self._energy(T, U), space.local_dots(U, U)]
        if method is not None:
            method.subtract_residual(U)
        space.precondition(U, T)
        sums = space.sum(np.array([*local, space.local_dots(U, T)]))
        residual, gap = np.sqrt(_norms_squared(sums[1:]))
        return Check(
            residual, noise, gap, _MARGIN * natural_noise, np.where(np.isfinite(sums[0]), sums[0], 0)
        )

    def discard_overflow(self) -> bool:
        """Zero the columns of X that are not finite, and tell whether there were any."""
        overflown = self.space.largest(self.X) == np.inf
        self.X.array[:, overflown] = 0
        return bool(overflown.any())

    def _noise(self, T: Block, U: Block, rounding: float, beside: Array | float) -> Array:
        """The 2-norms and M⁻¹-norms of rounding errors like those of AX.

        One random sample can be far too small where a single eigenvector dominates the norm. So take more
        unless the noise is negligible `beside` the residual's M⁻¹-norm.
        """
        signs = bits(self.space.range, SIGNS).astype(np.uint16)[:, None]  # two bits a sample
        samples = [self._noise_sample(T, U, signs)]
        if not (_NEGLIGIBLE * rounding * np.sqrt(samples[0][1]) <= beside).all():
            samples += [self._noise_sample(T, U, signs >> 2 * number) for number in range(1, _SAMPLES)]
        return rounding * np.sqrt(np.mean(samples, axis=0))

    def _noise_sample(self, T: Block, U: Block, signs: Array) -> Array:
        space = self.space
        inner, outer = 2.0 * (signs & 1) - 1, (signs & 2) - 1.0
        np.multiply(self.X.array, inner, out=U.array)
        U.array /= self.scale
        space.multiply(U, T)
        T.array *= outer  # rows round independently
        space.precondition(T, U)
        return _norms_squared(space.sum(np.array([space.local_dots(T, T), space.local_dots(T, U)])))


def _norms_squared(sums: Array) -> Array:
    return np.abs(np.where(np.isnan(sums), np.inf, sums))
