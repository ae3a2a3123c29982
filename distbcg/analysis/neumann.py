"""Recognising floating bodies: connected components whose rows sum to zero, but for rounding.

That is a guess, since a small leak to the ground looks the same. Rounding errs both ways, or stays within the
last digit of entries that use all their digits. A leak only adds. Where it may be either, the solves decide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.collective import anywhere, everywhere
from .._base.runtime import MPI, Array, PETSc
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.bodies import Bodies, bodies_within
from ..blocks.floating import FloatingNullSpace, Leaks
from ..blocks.matrix import Matrix
from ..blocks.rows import LocalRows

# Shares of a row's terms that may be left of their sum: by an assembly in double precision, and by 6 digits.
_ASSEMBLY, _COARSEST = 32 * EPS, 1e-5
_SINGLE = 2.0**-23
# The same on average over a body. A uniform mesh rounds all its rows alike.
_BIAS = 2 * EPS
# A leak matters from this share of ‖x‖_A on. If the body floats after all, the same row sums cause an error
# of its square. The second is for links that show no rounding.
_MATTERS, _MATTERS_IF_EXACT = 1e-4, 1e-6


def find_null_space(matrix: Matrix, row_sums: Array, may_leak: bool) -> FloatingNullSpace | None:
    """Collective. The sums are those of `row_sums`. Without `may_leak`, a body in doubt counts as grounded.

    Where the entries were rounded to fewer digits, it mends the diagonal of the `matrix`.
    """
    is_level = np.abs(row_sums) < 2 * _COARSEST
    if not anywhere(matrix.comm, is_level.any()) or not (
        bodies := bodies_within(matrix.local_rows(), is_level)
    ):
        return None
    ones = Block((bodies.labels >= 0).astype(PETSc.ScalarType)[:, None])
    matrix.subtract_precisely(negated := Block(np.zeros_like(ones.array)), ones)
    sums = -negated.array[:, 0] * (bodies.labels >= 0)
    verdict = _judge(matrix.local_rows(), bodies, sums)
    floats = verdict.floats & (may_leak | ~verdict.is_in_doubt)
    if not anywhere(matrix.comm, floats.any()):
        return None
    if is_mended := anywhere(matrix.comm, (floats & verdict.is_rounded).any()):
        matrix.add_to_diagonal(-sums.real * bodies.of_rows(floats & verdict.is_rounded))
    leaks = None
    if anywhere(matrix.comm, (floats & verdict.is_in_doubt).any()):
        leaks = Leaks(sums.real, verdict.weight[floats], verdict.may_take_a_load[floats])
    return FloatingNullSpace(matrix, bodies.only(floats), leaks, is_mended)


class _Verdict(NamedTuple):
    """For each body. The last two are those of `Leaks`."""

    floats: Array
    #: To fewer digits than double precision has.
    is_rounded: Array
    weight: Array
    may_take_a_load: Array

    @property
    def is_in_doubt(self) -> Array:
        return (self.weight > 0) | self.may_take_a_load


def _judge(local: LocalRows, bodies: Bodies, sums: Array) -> _Verdict:
    terms = np.where(bodies.labels >= 0, np.abs(local.diagonal()) + local.couplings.sums, 1)
    is_real, sums = bodies.maxima(np.abs(sums.imag) / terms) <= _ASSEMBLY, sums.real
    above, below, leak = bodies.maxima(sums / terms), bodies.maxima(-sums / terms), bodies.sums(sums)
    shares = sums / np.where(
        bodies.labels >= 0, bodies.of_rows(bodies.maxima(terms)), 1
    )  # with finite squares
    by_chance = np.minimum(0.9 * bodies.sums(np.abs(shares)), 4 * np.sqrt(bodies.sums(shares**2)))
    only_adds = bodies.sums(shares) > by_chance
    worst, (last_digit, is_exact) = np.maximum(above, below), _precision(local, bodies.labels >= 0)
    is_sharp = worst <= _ASSEMBLY
    errs_both_ways = ~only_adds & (below > _ASSEMBLY) & ((leak <= 0) | (above <= 4 * below))
    is_rounded = ~is_sharp & (errs_both_ways | (worst <= last_digit))
    is_biased = is_sharp & (leak <= _BIAS * bodies.sums(terms * (sums != 0)))
    matters = _MATTERS_IF_EXACT if is_exact else _MATTERS
    weight = np.where(only_adds & is_sharp, leak, np.inf) ** -0.5 / matters
    return _Verdict(
        is_real & (is_biased | is_rounded), is_rounded, weight, only_adds & (is_rounded | is_exact)
    )


def _precision(local: LocalRows, is_member: Array) -> tuple[float, bool]:
    """Collective. The last digit to which some links have been cut, or 0; and whether they are exact.

    Short numbers such as 1 or 1e10 show no rounding, in whichever format they stand.
    """
    comm, members = local.comm, np.flatnonzero(is_member)
    rows = members[:: len(members) // 100 + 1]
    links, diagonal = np.unique(local.off_diagonal(rows).data.real), local.diagonal()[rows].real
    links = links[:: len(links) // 200 + 1]

    def have_bits(values: Array, most: int) -> bool:
        return everywhere(comm, not (np.ldexp(np.frexp(values)[0], most) % 1).any())

    def digits_of(values: Array) -> int:
        texts = (np.format_float_scientific(x, trim="-").split("e")[0] for x in np.abs(values))
        return int(comm.allreduce(max(map(len, texts), default=0), MPI.MAX)) - 1  # less the point

    digits, is_exact = digits_of(links), have_bits(links, 40)
    if digits < 6 or have_bits(links, 16):
        return 0.0, is_exact
    if have_bits(np.r_[links, diagonal], 24):
        return _SINGLE, is_exact
    return 5 * 10.0**-digits * (digits_of(diagonal) <= digits), is_exact
