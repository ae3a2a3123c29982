"""The true residual of a group's columns, and how far rounding has taken the recurrences from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS, column_dots, hermitian_part, power_of_two
from ..blocks.block import Block
from ..blocks.operators import BlockOperators
from ..methods.base import Method, Work
from ..methods.pseudo_block import strays
from . import noise

# Free unknowns under this share of the prescribed ones around them are not resolved by their own size.
_SHADOW = 1e-4
# The units of b serve a residual whose square is at most so many times its own.
_NEAR = 1e12
# What a projection leaves of a null vector.
_PROJECTION = 16 * EPS


class ResidualGap(NamedTuple):
    """Norms per column, in scaled units. The gap g is the true residual less that of the recurrences."""

    residual: Array  # ‖b − Ax‖₂
    free_residual: Array  # the same without Dirichlet rows, and with its own rounding
    gap: Array  # ‖g‖ in the M⁻¹-norm
    gap_noise: Array  # the same for the rounding in forming g
    energy: Array  # Re xᴴ(b + r) = ‖A⁻¹b‖²_A − error², of the free unknowns
    held: Array  # the A-norm of the rounding in Dirichlet rows, which g leaves out
    is_regular: bool = False  # no x is near a null vector, by a bound that has cost nothing

    def with_gap(self, gap: Array) -> ResidualGap:
        return self._replace(gap=gap, gap_noise=self.gap_noise + noise.MARGIN * EPS * gap)


@dataclass(frozen=True)
class Start:
    scale: Array
    b_norm: Array
    energy: Array
    #: The share of b that no x can match, because of a null space that the user has not attached.
    inconsistency: Array
    #: Whether A has been rounded to fewer digits, and so perhaps b.
    is_rounded: bool = False


class LinearProblem:
    """Some columns of B, in any layout or type, with their columns of X."""

    def __init__(self, ops: BlockOperators, B: Array, X: Block, columns: range, has_guess: bool) -> None:
        self.ops, self.B, self.X, self.columns, self.m = ops, B, X, columns, len(columns)
        self.scale: Array = np.ones(self.m)
        self._dirichlet = ops.projector.dirichlet
        self._x_is_zero = not has_guess and not self._dirichlet
        self._wants_precision = False
        self._b_is_plain = B.dtype == ops.dtype and B.flags.aligned

    @property
    def is_precise(self) -> bool:
        """Double-double costs less than sampling the rounding of a plain residual, but needs A's copy."""
        matrix = self.ops.matrix
        is_cheap = matrix.kernels.compiled and (matrix.has_copy or matrix.packs(self.m, self.ops.cheap_pc))
        return matrix.is_readable and (is_cheap or self._wants_precision or bool(self._dirichlet))

    def column(self, j: int) -> LinearProblem:
        """For the X that is there."""
        one = LinearProblem(
            self.ops,
            self.B[:, j : j + 1],
            self.X.columns(j, j + 1),
            self.columns[j : j + 1],
            has_guess=True,
        )
        one.want_precision()
        return one

    def want_precision(self) -> None:
        self._wants_precision = True

    def _load(self, R: Block, unit: Array | float = 1.0) -> None:
        self.ops.kernels.copy(R.array, self.B, self.ops.matrix.sign * unit)

    def rescale(self, R: Block) -> None:
        self.ops.kernels.copy(R.array, R.array, 1 / self.scale)

    def residual(self, X: Block, R: Block, scratch: Block) -> None:
        """R = B − AX in all rows, neither scaled nor projected."""
        if self.is_precise:
            self._precise_residual(X, R, None)
        else:
            self._load(R)
            self.ops.multiply(X, scratch)
            R.array -= scratch.array

    def _precise_residual(self, X: Block, R: Block, unit: Array | None) -> Array:
        if not self._b_is_plain:
            self._load(R)
        return self.ops.matrix.subtract_precisely(R, X, unit, self.B if self._b_is_plain else None)

    def settle(self, X: Block) -> None:
        """Give the Dirichlet rows of X the values that go with its free ones."""
        if dirichlet := self._dirichlet:
            B = self.ops.matrix.sign * self.B[dirichlet.rows].astype(self.ops.dtype)
            B[np.isin(dirichlet.rows, dirichlet.empty)] = 0
            dirichlet.settle(X.array, B)

    def _center(self) -> None:
        """Pseudo-block CG lets X stray along the null space."""
        if self.ops.projector.has_null_space and self.ops.allows_row_major:
            self.ops.projector.null_space.remove(self.X)

    def _load_free(self, R: Block, unit: Array | float = 1.0) -> None:
        """The right-hand side that the free unknowns see."""
        self._load(R, unit)
        self.ops.projector.attached.remove(R)
        if dirichlet := self._dirichlet:
            dirichlet.lift(R.array, self.X.array[dirichlet.rows] * unit)
            R.array[dirichlet.rows] = 0

    def start(self, work: Work) -> Start:
        """Put the residual, scaled to about 1, in R."""
        R, _, T, U = work.columns(0, self.m).blocks
        ops, dirichlet = self.ops, self._dirichlet
        x_is_zero, self._x_is_zero = self._x_is_zero, False
        if not x_is_zero and (start := self._start_near(R, U)):
            return start
        b = R if x_is_zero else U
        # Then B's size is that of b, which can be loaded in its final units.
        is_direct = x_is_zero and ops.projector.attached is not ops.projector.null_space and self._b_is_plain
        size = ops.largest(Block(self.B)) if is_direct else self._load_projected(b)
        if not x_is_zero:
            self.X.array[:, size == 0] = 0
            self._center()
            self.settle(self.X)
            if dirichlet:
                size = self._load_settled(b)
            self.residual(self.X, R, T)
            if dirichlet:
                dirichlet.absorb(R.array)
            ops.projector.apply(R)
            size = np.maximum(size, ops.largest(R))
        # Powers of two scale without rounding, and squares of the result neither overflow nor vanish.
        self.scale = power_of_two(size)
        if is_direct:
            self._load(b, 1 / self.scale)
        else:
            self.rescale(b)
        b_squared, unmatched = ops.dots(b, b), self._unmatched(b)
        inconsistency = np.sqrt(np.where(unmatched > 0, unmatched / b_squared, 0))
        if dirichlet:
            self._load(T, 1 / self.scale)
            b_squared = np.minimum(np.maximum(b_squared, self._shadow(2)), ops.dots(T, T))
        is_rounded = ops.projector.floating is not None and ops.projector.floating.is_mended
        if x_is_zero:
            ops.projector.found.remove(R)
            return Start(self.scale, np.sqrt(b_squared), np.zeros(self.m), inconsistency, is_rounded)
        self.rescale(R)
        return Start(self.scale, np.sqrt(b_squared), self._energy(b, R), inconsistency, is_rounded)

    def _load_projected(self, b: Block) -> Array:
        """B without its part along an attached null space, and its size. Mere rounding counts as zero."""
        ops, attached = self.ops, self.ops.projector.attached
        self._load(b)
        size = whole = ops.largest(b)
        if attached is ops.projector.null_space:
            attached.remove(b)
            if ((size := ops.largest(b)) < np.sqrt(EPS) * whole).any():
                attached.remove(b)  # the rounding of its sums
                is_null = ops.largest(b) <= _PROJECTION * whole
                self.B, b.array[:, is_null] = np.where(is_null, 0, self.B), 0
                size = ops.largest(b)
        return size

    def _load_settled(self, b: Block) -> Array:
        """The free unknowns' right-hand side, and its size. Where that is zero, so are they."""
        self._load_free(b)
        if not (size := self.ops.largest(b)).all():
            prescribed = self.X.array[self._dirichlet.rows]
            self.X.array[:, size == 0] = 0
            self.X.array[self._dirichlet.rows] = prescribed
        return size

    def _start_near(self, R: Block, scratch: Block) -> Start | None:
        """The same in one pass over A, where nothing is projected and the guess is not wild."""
        ops, B = self.ops, Block(self.B)
        if self._dirichlet or ops.projector.has_null_space or not self.is_precise:
            return None
        if not self._b_is_plain:  # on this rank
            self._load(B := scratch)
        size = ops.largest(B)
        if not size.all():
            return None
        unit = 1 / (scale := power_of_two(size))
        sums = self._precise_residual(self.X, R, unit)
        sums[2] = ops.kernels.dots(B.array, None, None, unit)
        squares, energy, b_squared = ops.sum(sums)
        if not (squares <= _NEAR * b_squared).all():
            return None
        self.scale = scale
        return Start(scale, np.sqrt(b_squared), _known(energy), np.zeros(self.m))

    def _unmatched(self, b: Block) -> Array:
        """The squared norm of the scaled b along the null space that was found."""
        ops, squares = self.ops, self.ops.projector.found.squares(b)
        if self._dirichlet.empty_count:
            entries = self.B[self._dirichlet.empty] / self.scale
            squares += ops.sum(column_dots(entries, entries))
        return ops.agree(squares)

    def _shadow(self, power: int) -> Array:
        """The least squared size of the free unknowns' energy (power 1) or right-hand side (power 2)."""
        values = np.abs(self.X.array[self._dirichlet.rows] / self.scale)
        return _SHADOW**2 * self.ops.sum((self._dirichlet.coupling**power * values**2).sum(axis=0))

    def _energy(self, b: Block, r: Block) -> Array:
        """Re xᴴ(b + r) over the free rows, for their scaled right-hand side b. Overwrites b."""
        b.array += r.array
        b.array[self._dirichlet.rows] = 0
        energy = self.ops.sum(self.ops.kernels.dots(self.X.array, b.array, None, 1 / self.scale))
        return _known(energy if not self._dirichlet else np.maximum(energy, self._shadow(1)))

    def known_form(self, work: Work) -> Array:
        """After `start`: BᴴA⁻¹B less the error matrix of the guess, X_0ᴴ(B + R_0)."""
        R, _, _, U = work.columns(0, self.m).blocks
        self._load(U)
        U.array += R.array * self.scale
        return hermitian_part(self.ops.inner(self.X, U))

    def check(self, work: Work, method: Method | None) -> ResidualGap:
        """Leaves the gap in T. Without a method the gap is the whole residual.

        The scratch block is U, whose memory a plain solve thus never touches.
        """
        _, _, R, scratch = work.columns(0, self.m).blocks
        ops, nothing = self.ops, np.zeros(self.m)
        natural = ops.agree(np.sqrt(column_dots(method.Phi, method.Phi))[: self.m]) if method else nothing
        check = self.look(work, natural, method)
        # What such recurrences hold along the null space belongs to their gap, so it is not projected.
        local = ops.pc.fused.squares(R) if ops.pc.fused and strays(method) else None
        return check.with_gap(_norms(ops.natural_squares(R, scratch) if local is None else ops.sum(local)))

    def look(self, work: Work, natural: Array, method: Method | None = None) -> ResidualGap:
        """All of `check` but the gap's norm. `natural` is the M⁻¹-norm of the method's residual."""
        _, _, R, scratch = work.columns(0, self.m).blocks
        ops, dirichlet = self.ops, self._dirichlet
        self._center()
        check = self._measure(R, scratch, natural)
        if strays(method):
            ops.projector.null_space.remove(R)
        if method is not None:
            ops.subtract(R, *method.residuals(method.Phi[:, : self.m]))
        held = check.held
        if dirichlet:
            R.array[dirichlet.empty] = 0
            change = dirichlet.absorb(R.array)
            # Twice, for the coupling between such rows and for the rounding of this sum.
            held = 2 * _norms(ops.sum((np.abs(dirichlet.diagonal) * np.abs(change) ** 2).sum(axis=0)))
        return check._replace(gap_noise=noise.MARGIN * (check.gap_noise + EPS * natural), held=held)

    def _measure(self, R: Block, scratch: Block, natural: Array) -> ResidualGap:
        """The scaled residual in R, and what it shows by itself."""
        ops, dirichlet = self.ops, self._dirichlet
        rounding, unknown = np.zeros((2, self.m)), np.full(self.m, np.inf)
        if self.is_precise:
            sums = self._precise_residual(self.X, R, 1 / self.scale)
            if not dirichlet and not ops.projector.has_null_space:  # nothing is left out of those sums
                sums[2] *= ops.matrix.largest_diagonal
                squares, energy, size = ops.sum(sums)
                norms, energy = _norms(squares), _known(energy)
                is_regular = bool((np.abs(energy) >= EPS * size).all())
                return ResidualGap(norms, norms, unknown, rounding[1], energy, rounding[1], is_regular)
        else:
            rounding += noise.of_product(ops, self.X, self.scale, scratch, R, natural)
            self.residual(self.X, R, scratch)
            self.rescale(R)
        if ops.projector.has_null_space:
            rounding += noise.of_projection(ops, R, scratch)
        ops.projector.attached.remove(R)
        residual = free_residual = _norms(ops.dots(R, R))
        if dirichlet:
            counts = np.ones(ops.rows)
            counts[np.setdiff1d(dirichlet.rows, dirichlet.empty)] = 0
            free_residual = _norms(ops.sum(ops.kernels.dots(R.array, None, counts)))
        self._load_free(scratch, 1 / self.scale)
        energy = self._energy(scratch, R)
        return ResidualGap(
            residual, free_residual + rounding[0], unknown, rounding[1], energy, np.zeros(self.m)
        )

    def is_null(self, V: Block, unit: Array | float, curvature: Array) -> Array:
        """Whether each vᴴAv, for v = V/unit, is less than the rounding of A's entries could make it."""
        ops = self.ops
        if ops.matrix.diagonal is None:
            return np.zeros(self.m, bool)
        root = np.sqrt(np.abs(ops.matrix.diagonal))
        root[self._dirichlet.rows] = 0
        squares = ops.kernels.dots(V.array, None, root, np.ones(self.m) / unit)
        return np.abs(curvature) < EPS / 2 * ops.sum(squares)

    def discard_overflow(self) -> bool:
        """Zero the columns of X that are not finite, and tell whether there were any."""
        overflown = self.ops.largest(self.X) == np.inf
        self.X.array[:, overflown] = 0
        return bool(overflown.any())


def _known(energy: Array) -> Array:
    return np.where(np.isfinite(energy), energy, 0)


def _norms(squares: Array) -> Array:
    return np.sqrt(noise.finite_or_infinite(squares))
