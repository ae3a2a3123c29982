"""`bilinear`: CᴴA⁻¹B with a bound on every entry."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from ._base.blas import numerics
from ._base.collective import everywhere, together
from ._base.runtime import Array, Mat, mpi_comm
from ._base.threads import takes_turns
from .intake.arguments import read_columns, require_equal
from .intake.operands import Operands
from .intake.sources import are_equal, as_source
from .iteration.driver import Driver
from .reason import Reason, bounds_hold
from .result import Result, Statistics
from .transfer.assembly import Assembly
from .transfer.plan import Plan, Side


@dataclass(frozen=True, eq=False)
class BilinearResult:
    """CᴴA⁻¹B, as `bilinear` returns it. Apart from `statistics` it is the same on every rank.

    Attributes:
        value: A row for each column of C, and a column for each of B.
        error: A bound on the error of each entry, rounding included; Inf where nothing is known.
        tolerance: The absolute tolerance of each entry.
        converged, reason: Whether every `error` is within its `tolerance`, and if not, why.
        risk: The chance that μ, on which `error` rests, is too large: 0 if `certified`, 1 if unguarded.
        kept: Whether one side's solves were kept in memory, which halves the digits that each needs.
        iterations, certified, mu, warnings, statistics: As in a `Result`, over all columns that were solved.

    Example:
        >>> import distbcg, numpy as np
        >>> F = distbcg.bilinear(distbcg.gallery.poisson2d(10, 10), np.eye(100, 3), rtol=1e-6)
        >>> F.value.shape, bool((F.error <= F.tolerance).all())
        ((3, 3), True)
    """

    value: Array = field(repr=False)
    error: Array = field(repr=False)
    tolerance: Array = field(repr=False)
    converged: bool
    reason: Reason
    iterations: int
    certified: bool
    risk: float
    mu: float | None
    kept: bool
    warnings: tuple[str, ...]
    statistics: Statistics = field(repr=False)


@takes_turns
def bilinear(A: Any, B: Any, C: Any = None, **options: Any) -> BilinearResult:
    """Compute CᴴA⁻¹B for a symmetric positive definite A, and bound the error of every entry.

    Collective on the communicator of A. It stops when entry (i, j) is within
    max(atol, rtol·‖A⁻¹c_i‖_A·‖A⁻¹b_j‖_A). With unit vectors for C, the entries are those of X = A⁻¹B.

    Args:
        A: As for `solve`.
        B: A dense or AIJ Mat, a Vec, or this rank's rows as an array or a SciPy sparse matrix.
        C: In any form of B. By default it is B, and then the value is Hermitian.
        options: Those of `solve`, but `pc` is "auto" by default. `memory_limit` is the bytes that a rank may
            spend on a dense block as wide as the narrower side; if that needs more, the solves go further.

    Returns:
        A `BilinearResult`. If it has not converged, its bounds still hold, and its `reason` says what to try.

    Raises:
        ValueError, TypeError: For bad arguments, on every rank alike.

    Example:
        >>> import distbcg, numpy as np
        >>> F = distbcg.bilinear(np.array([[2.0, -1.0], [-1.0, 2.0]]), np.eye(2))
        >>> F.converged, np.allclose(F.value, [[2 / 3, 1 / 3], [1 / 3, 2 / 3]])
        (True, True)
    """
    with Driver(A, {"pc": "auto", **options}) as driver:
        return evaluate(driver, B, C)[0]


def evaluate(driver: Driver, B: Any, C: Any) -> tuple[BilinearResult, Result]:
    """Also gives the result of all the columns that were solved, without an X."""
    options, began = driver.options, perf_counter()
    if options.stop != "error":
        raise ValueError('bilinear stops on the bounds of its entries, so stop must be "error"')
    if options.keep_coefficients:
        raise ValueError("bilinear has no single Krylov space, so it cannot take keep_coefficients")
    sides = _sides(driver.A, B, C)
    setup = driver.set_up(sum(side.width for side in set(sides)))  # the plan depends on the analysis
    with numerics():
        assembly = Assembly(plan := Plan(setup, *sides, options), options)
        operands = Operands(driver.A, plan, None, assembly)
        solves = replace(driver.solve(operands, spent=perf_counter() - began), X=None)
        value, error, tolerance = setup.ops.agree(assembly.finish(setup.ops.size))
    if not bounds_hold(solves.reason):
        error[...] = np.inf
    # A solve may fall short where the other side makes up for it, unless it has left μ in doubt.
    if (error <= tolerance).all() and (error < np.inf).all() and (solves.converged or solves.risk < 1):
        reason = Reason.CONVERGED
    elif solves.converged:
        reason = Reason.ATTAINABLE_ACCURACY if np.isfinite(value).all() else Reason.NON_FINITE
    else:
        reason = solves.reason
    result = BilinearResult(
        value=value,
        error=error,
        tolerance=tolerance,
        converged=reason is Reason.CONVERGED,
        reason=reason,
        iterations=solves.iterations,
        certified=solves.certified,
        risk=solves.risk,
        mu=solves.mu,
        kept=plan.keeps,
        warnings=solves.warnings,
        statistics=solves.statistics,
    )
    return result, solves


def _sides(A: Mat, B: Any, C: Any) -> tuple[Side, Side]:
    """Collective. One object twice, if C has the entries of B."""
    comm = mpi_comm(A.getComm())
    with together(comm):
        b = as_source(read_columns("B", B, A))
        c = b if C is None or C is B else as_source(read_columns("C", C, A))
    require_equal(comm, {"B's column count": b.width, "C's column count": c.width})
    return (b, b) if everywhere(comm, c is b or are_equal(b, c)) else (b, copy(c))
