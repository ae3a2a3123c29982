"""What a solve returns, and what its monitor sees."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

from ._base.dense import is_dense, local_rows
from ._base.runtime import Array, Mat, PETSc, Vec
from .reason import Reason

if TYPE_CHECKING:
    from .bounds.coefficients import Coefficients

__all__ = ["History", "Progress", "Reason", "Result"]

MuSource = Literal["given", "proved", "estimate", "none"]


class Estimate(float):
    """`result.mu` where it was estimated. Passed back as `mu`, it is still an estimate, with its `risk`."""

    def __new__(cls, value: float, risk: float, signature: int) -> Estimate:
        return super().__new__(cls, value)

    def __init__(self, value: float, risk: float, signature: int) -> None:
        self.risk, self._signature = risk, signature

    def __reduce__(self) -> tuple[type, tuple[float, float, int]]:
        return Estimate, (float(self), self.risk, self._signature)

    def holds_for(self, signature: Callable[[], int]) -> bool:
        """Whether a probe has guarded it, for the A and M that have this signature."""
        return self.risk < 1 and signature() == self._signature


@dataclass(frozen=True, eq=False)
class History:
    """`result.history`: a row per iterate, from the guess on, and a column per right-hand side.

    Rows come from the recurrences and hold above the attainable accuracy. A column's last row is the
    verified one of the result, and is repeated while other columns go on.

    Args:
        lower, upper: Bounds on the error in the A-norm.
        residual: ‖b − Ax‖₂.

    Example:
        >>> import distbcg, numpy as np
        >>> result = distbcg.solve(distbcg.gallery.poisson2d(10, 10), np.eye(100, 2))
        >>> result.history.upper.shape == (result.iterations + 1, 2)
        True
    """

    lower: Array
    upper: Array
    residual: Array


@dataclass(frozen=True)
class Statistics:
    """What ran and what it cost, on this rank. `product` to `bounds` are seconds, and part of `seconds`."""

    kernel: str
    product_path: str
    pc_type: str
    pc_application: str
    block_size: int
    groups: int
    probe: bool
    seconds: float
    setup: float
    product: float
    pc: float
    dense: float
    reductions: float
    bounds: float
    reduction_count: int
    reduction_bytes: int
    halo_bytes: int
    qr_fallbacks: int
    check_iterations: int
    basis_bytes: int
    numbering: str = "as given"
    one_reduction: bool = False
    cycle_messages: int = 0


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve. Apart from X, `array` and `statistics` it is the same on every rank.

    Attributes:
        X: A dense Mat, or a Vec for a Vec. `array` has this rank's rows of it.
        converged, reason, column_reasons: Whether every column has passed, and why the solve ended.
        iterations, column_iterations: The most of any column, and those of each.
        lower, upper: Bounds on ‖x − x_k‖_A of each returned column: absolute, not squared.
        residual, tolerance: The true ‖b − Ax‖₂, and the absolute tolerance that was applied.
        mu, mu_source, certified: The μ on which `upper` rests, its origin, and whether it is certain.
        risk: The chance that μ is too large: 0 if `certified`, and 1 if nothing guards it.
        warnings: Texts for the user.
        history, coefficients, statistics: Every iterate's bounds; a `Coefficients` or None; what ran.

    Example:
        >>> import distbcg, numpy as np
        >>> result = distbcg.solve(np.diag([1.0, 2.0, 4.0]), np.ones(3))
        >>> result.converged, np.allclose(result.array, [1, 0.5, 0.25])
        (True, True)
    """

    X: Mat | Vec = field(repr=False)
    converged: bool
    reason: Reason
    iterations: int
    lower: Array
    upper: Array
    residual: Array
    tolerance: Array
    mu: float | None
    mu_source: MuSource
    certified: bool
    warnings: tuple[str, ...]
    column_reasons: tuple[Reason, ...] = field(repr=False)
    column_iterations: Array = field(repr=False)
    history: History = field(repr=False)
    coefficients: Coefficients | None = field(repr=False)
    statistics: Statistics = field(repr=False)
    risk: float = 1.0
    _array: Array | None = field(default=None, repr=False)

    @cached_property
    def array(self) -> Array:
        """This rank's rows of X, one-dimensional if B is. The array stays valid when X is destroyed.

        It shares the memory of X where NumPy owns that, and is a copy otherwise. The copy of a Mat that was
        passed as `out` is made at the first access.
        """
        if self._array is not None:
            return self._array
        if isinstance(self.X, PETSc.Vec) and self.X:
            return self.X.array_r.copy()
        if not is_dense(self.X):
            raise ValueError("X is not in memory: read result.array before destroying the out that holds it")
        return local_rows(self.X).copy("F")

    def __reduce__(self) -> tuple[Any, ...]:
        """PETSc's objects belong to one process, so a pickle has `array`, and None for X."""
        rows = self.array if self.X or "array" in vars(self) else self._array
        values: dict[str, Any] = self._values() | {"X": None, "_array": rows}
        return partial(Result, **values), ()

    def __copy__(self) -> Result:
        return Result(**self._values())

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        return Result(**deepcopy(self._values(), memo))

    def _values(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class Progress:
    """One iterate, as the monitor sees it. Arrays have an entry for every column of B.

    Attributes:
        columns, iteration: The batch of columns that is being solved, and the iterate's number within it.
        lower, upper, residual, tolerance, mu: As in a `Result`, but from the recurrences.
        risk: 1 until μ has settled; until then `upper` may be far too small.

    Example:
        >>> import distbcg, numpy as np
        >>> A = distbcg.gallery.poisson2d(10, 10)
        >>> distbcg.solve(A, np.ones(100), monitor=lambda progress: progress.iteration == 3).iterations
        3
    """

    iteration: int
    columns: range
    lower: Array
    upper: Array
    residual: Array
    tolerance: Array
    mu: float | None
    _iterate: Callable[[], Mat | Vec] = field(repr=False)
    risk: float = 1.0
    _coefficients: Callable[[], Coefficients | None] = field(default=lambda: None, repr=False)

    @property
    def X(self) -> Mat | Vec:
        """The iterate, to be read during the call and not changed."""
        return self._iterate()


def coefficients_of(progress: Progress) -> Coefficients | None:
    """During a monitor's call, if the solve keeps them."""
    return progress._coefficients()
