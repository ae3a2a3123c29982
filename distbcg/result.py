"""What a solve returns, and what its monitor sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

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
    """A row per iterate, from the guess on, and a column per system.

    Rows come from the recurrences and hold above the attainable accuracy. A column's last row is the
    checked one of the result, and is repeated while other columns go on.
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
    """The outcome of a solve. Apart from X and `statistics` it is the same on every rank.

    `lower` and `upper` bound ‖x − x_k‖_A of each returned column: absolute, not squared. `upper` rests on
    μ, and `risk` is the chance that μ is too large: 0 if `certified`, and 1 if nothing guards it.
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


@dataclass(frozen=True, eq=False)
class Progress:
    """One iterate, as the monitor sees it. Arrays have an entry for every column of B.

    A wide B is solved in batches. `columns` is the present one, and `iteration` counts within it.
    Until μ has settled `risk` is 1, and `upper` may be far too small.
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

    @property
    def X(self) -> Mat | Vec:
        """The iterate, to be read during the call and not changed."""
        return self._iterate()
