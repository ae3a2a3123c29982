"""The residual of a solved batch, and the norms of each column that go into an entry's bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS, power_of_two
from ..blocks.block import Block
from ..iteration.consumer import Solved
from ..methods.base import Work
from ..trust import noise
from ..trust.residual import LinearProblem

# For the rounding of a solution's energy.
_MARGIN = 1.01
# Of the tolerance. One sample of a product's rounding is trusted only if it is far under this.
_RESERVE = 0.01


class Measures(NamedTuple):
    """An entry for each column of a side. D is the diagonal of A, and norms leave out eliminated rows."""

    upper: Array  # ≥ ‖A⁻¹b − x‖_A
    above: Array  # ≥ ‖A⁻¹b‖_A
    below: Array  # ≤ ‖A⁻¹b‖_A
    fixed: Array  # ≤ the A-norm of what b prescribes in eliminated rows
    weight: Array  # ‖x‖_D
    residual: Array  # ‖r‖ in the D⁻¹-norm
    #: The sampled rounding of r in the 2-norm and in the A⁻¹-norm, and in the latter what a sample may miss.
    noise: Array
    natural_noise: Array
    reserve: Array
    length: Array  # ‖x‖₂, if there is noise or a null space
    #: The parts of b and of x along a null space, and the rounding of taking the first away.
    b_outside: Array
    x_outside: Array
    b_rounding: Array

    @classmethod
    def unknown(cls, width: int) -> Measures:
        measures = cls(*np.zeros((len(cls._fields), width)))
        measures.upper[:] = measures.above[:] = np.inf
        return measures

    def of(self, columns: range) -> Measures:
        """As views."""
        return Measures(*(array[columns.start : columns.stop] for array in self))

    @property
    def size(self) -> Array:
        """What rtol is relative to."""
        return np.hypot(self.below, self.fixed)


def measure_b(system: LinearProblem, work: Work, into: Measures) -> None:
    """Collective. Before the solve."""
    ops, scratch = system.ops, work.T.columns(0, system.m)
    if dirichlet := ops.projector.dirichlet:
        into.fixed[:] = ops.maximum(dirichlet.prescribed_size(system.B))
    if ops.projector.has_null_space:
        into.b_rounding[:] = noise.MARGIN * EPS * _norms(system, Block(system.B))
        into.b_outside[:] = _outside(system, Block(system.B), scratch)


def measure_x(solved: Solved, work: Work, rtol: float, may_copy_a: bool, into: Measures) -> Array:
    """Collective. Returns B − AX in a work block, for an X that is exact in eliminated rows."""
    system, ops = solved.system, solved.system.ops
    R, lifted, T, U = work.columns(0, system.m).blocks
    B, X, unit, sign = system.B, system.X, 1 / system.scale, ops.matrix.sign
    if may_copy_a:
        system.want_precision()
    system.residual(X, R, T)
    if sign < 0:  # the solver has negated A and B
        R.array *= -1
    root = ops.diagonal_weight[:, 0]
    x_root = 1 / root
    if dirichlet := ops.projector.dirichlet:
        ops.kernels.copy(B := lifted.array, system.B)
        dirichlet.eliminate(R.array)
        dirichlet.eliminate(B)
        x_root[dirichlet.eliminated] = 0
    # Re xᴴ(b + r) = ‖A⁻¹b‖²_A − error²
    with_b, with_r = (ops.kernels.dots(X.array, each, None, unit) for each in (B, R.array))
    energy = ops.sum(with_b + with_r) * unit * sign
    into.below[:] = np.sqrt(np.where(np.isfinite(energy), energy, 0).clip(0)) * system.scale
    into.upper[:] = solved.upper
    into.above[:] = np.where(np.isfinite(energy), _MARGIN * np.hypot(into.below, into.upper), np.inf)
    into.weight[:], into.residual[:] = (
        np.sqrt(ops.sum(ops.kernels.dots(block.array, None, weight, unit))) * system.scale
        for block, weight in ((X, x_root), (R, root))
    )
    if ops.projector.has_null_space or not system.is_precise:
        into.length[:] = _norms(system, X)
    if ops.projector.has_null_space:
        # The sums of a projection round too, and may hide this much.
        into.x_outside[:] = _outside(system, X, T) + noise.MARGIN * np.sqrt(ops.size) * EPS * into.length
    if not system.is_precise:
        into.reserve[:], root_mu = _RESERVE * rtol * into.below, np.sqrt(solved.mu)
        sampled = noise.of_product(ops, X, system.scale, T, U, rtol * into.below * unit * root_mu)
        into.noise[:], natural = noise.MARGIN * sampled * system.scale
        into.natural_noise[:] = np.where(natural > 0, natural / root_mu, 0)
    return R.array


def _norms(system: LinearProblem, V: Block) -> Array:
    """Whatever the range of the entries."""
    ops = system.ops
    scale = power_of_two(ops.largest(V))
    return np.sqrt(ops.sum(ops.kernels.dots(V.array, None, None, 1 / scale))) * scale


def _outside(system: LinearProblem, V: Block, scratch: Block) -> Array:
    """The 2-norm of each column's part along the null space."""
    scratch.assign(V)
    system.ops.projector.null_space.remove(scratch)
    scratch.array -= V.array
    return _norms(system, scratch)
