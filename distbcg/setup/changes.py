"""How the new entries of a matrix differ from the old ones, on the same pattern."""

from __future__ import annotations

import numpy as np

from .._base.collective import everywhere
from .._base.runtime import MPI, Array, Comm
from .._base.small import EPS
from ..blocks import kernels
from ..preconditioners.multigrid.block_rows import is_compiled

_AT_A_TIME = 1 << 14
# An assembly with another coefficient rounds in its own way.
_ROUNDING = 64 * EPS


def common_factor(comm: Comm, old: Array, new: Array) -> tuple[float | None, bool]:
    """Collective. The positive factor, if there is one within rounding; and whether it is exact."""
    old, new = old.view(float), new.view(float)
    place = int(np.abs(old[:_AT_A_TIME]).argmax()) if len(old) else None
    ratio = new[place] / old[place] if place is not None and old[place] else 0.0
    factor = comm.allreduce(float(ratio), MPI.MAX)
    is_near = is_exact = 1e-150 < factor < 1e150
    # Two numbers of 26 bits have an exact product, and a power of two has one with any number.
    spare_bits = 0 if np.frexp(factor)[0] == 0.5 else 27
    is_exact &= _is_short(np.array([factor]), 27)
    for first in range(0, len(old), _AT_A_TIME):
        if not is_near:
            break
        before, after = old[first : first + _AT_A_TIME], new[first : first + _AT_A_TIME]
        scaled = factor * before
        if np.array_equal(scaled, after):
            is_exact = is_exact and _is_short(before, spare_bits) and np.array_equal(after / factor, before)
        else:
            is_near, is_exact = bool((np.abs(after - scaled) <= _ROUNDING * np.abs(scaled)).all()), False
    return factor if everywhere(comm, is_near) else None, everywhere(comm, is_exact)


def _is_short(values: Array, spare_bits: int) -> bool:
    return not (spare_bits and (values.view(np.int64) & (1 << spare_bits) - 1).any())


def row_changes(comm: Comm, start: Array, old: Array, new: Array, share: float) -> Array | None:
    """Collective. Each row's sum of |new − old|; None if any exceeds this share of its sum of |old|."""
    if not is_compiled():
        return None
    done = kernels._native.compare_rows(start, old, new, share, sums := np.empty(len(start) - 1))
    return sums if everywhere(comm, done == len(sums)) else None


def is_dominant(comm: Comm, sums: Array, diagonal: Array) -> bool:
    """Collective. Whether Gershgorin shows a change with these sums and this diagonal to be semidefinite."""
    return everywhere(comm, (sums <= (2 - 1e-6) * diagonal).all())
