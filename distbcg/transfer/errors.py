"""Bounds on the error of each entry, from the measures of the left side's y and the right side's x.

With r = b − Ax,  cᴴA⁻¹b = cᴴx + yᴴr + (A⁻¹c − y)ᴴA(A⁻¹b − x)  for any y, and so for y = 0.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import EPS
from .measures import Measures

# What double-double leaves in a residual, relative to the diagonal of A times x.
_DOUBLE_DOUBLE = 1e3 * EPS**2
_SMALLEST = float(np.finfo(float).smallest_subnormal)


def products(left: Array, right: Array) -> Array:
    """Of each with each. Zero stands for an exact zero, and so wins against Inf; NaN means unknown."""
    table = np.nan_to_num(np.outer(left, right), nan=np.inf, posinf=np.inf)
    table[left == 0] = table[:, right == 0] = 0
    return table


def plain(y: Measures, x: Measures) -> Array:
    """Of cᴴx."""
    return products(y.above, x.upper)


def corrected(y: Measures, x: Measures, summed: Array) -> Array:
    """Of cᴴx + yᴴr. `summed` is the relative rounding of each y's sums."""
    noise = np.minimum(products(y.length, x.noise), products(y.above + y.upper, x.natural_noise))
    return (
        products(y.upper, x.upper)
        + products(summed * y.weight, x.residual)
        + products(_DOUBLE_DOUBLE * y.weight, x.weight)
        + noise
        + products(y.above, x.reserve)
    )


def of_both(y: Measures, x: Measures, rows: int) -> Array:
    """What a null space and underflow add to either."""
    return (
        products(y.b_outside, x.x_outside)
        + products(y.x_outside, x.b_outside)
        + products(y.b_rounding, x.length)
        + products(y.length, x.b_rounding)
        + 4 * rows * _SMALLEST * np.outer(y.above + y.fixed > 0, x.above + x.fixed > 0)
    )
