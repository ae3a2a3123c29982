"""Why a solve ended."""

from __future__ import annotations

from enum import Enum

from ._base.advice import PYTHON


class Reason(Enum):
    """Why a column, or a whole solve, ended. `str(reason)` says what to try.

    Members stand in order of severity; a solve reports the most severe among its columns.

    Example:
        >>> import distbcg, numpy as np
        >>> distbcg.solve(distbcg.gallery.poisson2d(10, 10), np.ones(100), max_it=2).reason.name
        'ITERATION_LIMIT'
    """

    # Pickles hold these texts, so they never change. `_base/advice.py` rewords them for each caller.
    CONVERGED = "converged"
    ATTAINABLE_ACCURACY = (
        "the attainable accuracy was reached: rounding keeps the tolerance from being met or confirmed; "
        "loosen rtol, or scale or precondition the system"
    )
    ITERATION_LIMIT = (
        'the iteration limit was reached: raise max_it, use a stronger pc such as "auto", or continue with x0'
    )
    TIME_LIMIT = "the time limit was reached: raise time_limit, or continue from this iterate with x0"
    STOPPED = "stopped on request, by the monitor or a signal: continue from this iterate with x0"
    MEMORY_LIMIT = (
        "the Lanczos basis would exceed the memory limit: raise memory_limit, "
        'or use method="dr-bcg", which stores no basis'
    )
    BREAKDOWN = (
        'a Gram matrix became singular: use method="dr-bcg", which copes with columns that are '
        "or become dependent"
    )
    SINGULAR = (
        "A is singular to working precision, and B may be inconsistent: make B orthogonal to the null space, "
        "attach the null space with "
        "A.setNullSpace, add the missing boundary conditions, or precondition a badly scaled A"
    )
    INDEFINITE_PC = (
        'the preconditioner is not positive definite: try pc="jacobi", '
        "or -pc_factor_shift_type positive_definite for a factorisation; if A is singular, "
        "attach its null space with A.setNullSpace"
    )
    PC_FAILED = (
        'the preconditioner failed and returned NaN or Inf: try pc="jacobi", '
        "or -pc_factor_shift_type positive_definite for a factorisation; if A is singular, "
        "attach its null space with A.setNullSpace"
    )
    INDEFINITE_MATRIX = (
        "A is indefinite: check the signs of its terms and its boundary "
        "conditions, or use MINRES (-ksp_type minres)"
    )
    NON_FINITE = "NaN or Inf appeared in the iteration: check the operator, and scale the system"

    def __str__(self) -> str:
        return PYTHON.spell(self.value)


SEVERITY = {reason: rank for rank, reason in enumerate(Reason)}
#: What ranks can vote for.
INTERRUPTIONS = (Reason.STOPPED, Reason.TIME_LIMIT)
#: What rounding alone can do to a block.
MAY_BE_ROUNDING = (Reason.BREAKDOWN, Reason.SINGULAR, Reason.INDEFINITE_PC)
PC_FAULTS = (Reason.INDEFINITE_PC, Reason.PC_FAILED)


def bounds_hold(reason: Reason) -> bool:
    """Whether A and the preconditioner are still to be trusted, and with them the bounds."""
    return SEVERITY[reason] < SEVERITY[Reason.SINGULAR]


class Failure(Exception):
    """Ends a Krylov space from inside a step. Raised on all ranks alike; never leaves the package."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class NonFiniteError(ValueError):
    """A, B or x0 holds NaN or Inf."""


class UnsymmetricError(ValueError):
    """A or the preconditioner is not symmetric."""
