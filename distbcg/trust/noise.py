"""Random measures of the rounding in a residual: 2-norms in the first row, M⁻¹-norms in the second."""

from __future__ import annotations

import numpy as np

from .._base.random import SIGNS, bits
from .._base.runtime import Array
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.operators import BlockOperators

MARGIN = 4  # on the noise, whose size is known on average only
_NEGLIGIBLE = 1e4
_SAMPLES = 8


def of_product(ops: BlockOperators, X: Block, scale: Array, T: Block, U: Block, beside: Array) -> Array:
    """AX rounds by about ε times the terms of each row's sum. A times X with random signs measures those.

    One sample can be far too small where a single eigenvector dominates the norm. So take more unless the
    noise is negligible `beside` the residual's M⁻¹-norm. Overwrites T and U.
    """
    signs = bits(ops.matrix.numbers, SIGNS).astype(np.uint16)[:, None]  # two bits a sample

    def sample(signs: Array) -> Array:
        np.multiply(X.array, 2.0 * (signs & 1) - 1, out=U.array)
        U.array /= scale
        ops.multiply(U, T)
        T.array *= (signs & 2) - 1.0  # rows round independently
        ops.precondition(T, U)
        return finite_or_infinite(ops.sum(np.array([ops.local_dots(T, T), ops.local_dots(T, U)])))

    samples = [sample(signs)]
    if not (_NEGLIGIBLE * EPS * np.sqrt(samples[0][1]) <= beside).all():
        samples += [sample(signs >> 2 * number) for number in range(1, _SAMPLES)]
    return EPS * np.sqrt(np.mean(samples, axis=0))


def of_projection(ops: BlockOperators, R: Block, T: Block) -> Array:
    """Taking a null space out of R leaves ε times that part behind. Overwrites T."""
    signs = 2.0 * (bits(ops.matrix.numbers, SIGNS) & np.uint64(1)) - 1
    np.multiply(R.array, signs[:, None], out=T.array)
    ops.projector.apply(T)
    with ops.profile.pc:
        if (natural := ops.pc.fused and ops.pc.fused.squares(T)) is None:  # no block is left for the image
            natural, part, image = np.empty(T.width), ops.loose_block(1), ops.loose_block(1)
            for j in range(T.width):
                part.assign(T.columns(j, j + 1))
                ops.pc.apply(part, image)
                natural[j] = ops.local_dots(part, image)[0]
    return EPS * np.sqrt(finite_or_infinite(ops.sum(np.array([ops.local_dots(T, T), natural]))))


def finite_or_infinite(squares: Array) -> Array:
    return np.abs(np.where(np.isnan(squares), np.inf, squares))
