"""`Solver`, for SimPEG and other users of pymatsolver."""

from __future__ import annotations

import copy
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from ._base.runtime import Array
from ._base.threads import takes_turns
from .adapters.scipy_inverse import inverse
from .options import Options

try:
    from pymatsolver.solvers import Base
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'distbcg.pymatsolver needs {error.name}: install the extra, "distbcg[pymatsolver]"', name=error.name
    ) from None

__all__ = ["Solver"]

if not hasattr(Base, "_solve_multiple"):
    raise ImportError("distbcg.pymatsolver needs pymatsolver 0.3 or newer, which comes with SimPEG 0.23")

_OURS = {"options_prefix", *(field.name for field in fields(Options))}


class Solver(Base):
    """`distbcg.inverse` as a pymatsolver solver: `Simulation3DNodal(..., solver=Solver)`.

    Args:
        A: Symmetric and definite, apart from rows that fix one unknown, as SimPEG's Neumann matrices have.
        kwargs: Those of pymatsolver, such as `check_accuracy`, and the options of `distbcg.solve`, with
            `pc="auto"` by default. SimPEG passes its `solver_opts`.

    Raises:
        RuntimeError: From a solve that does not converge.

    Example:
        >>> import numpy as np, scipy.sparse
        >>> from distbcg.pymatsolver import Solver
        >>> np.allclose(Solver(scipy.sparse.diags([2.0, 4.0]).tocsr()) @ np.ones(2), [0.5, 0.25])
        True
    """

    def __init__(self, A: Any, **kwargs: Any) -> None:
        self._options = {name: kwargs.pop(name) for name in _OURS & kwargs.keys()}
        #: With its transpose and its conjugate.
        self._shared = SimpleNamespace(A=None, inverse=None, earlier=None)
        self._is_transposed = False
        super().__init__(A, **kwargs)
        self._factor()

    @property
    def _A(self) -> Any:
        return self._shared.A.T if self._is_transposed else self._shared.A

    @_A.setter
    def _A(self, A: Any) -> None:
        """`Base` sets it at the start."""
        shared = self._shared
        shared.A = A.T if self._is_transposed else A
        shared.inverse, shared.earlier = None, shared.inverse or shared.earlier

    @takes_turns
    def factor(self, A: Any = None) -> None:
        """Set up, as pymatsolver's direct solvers do. Multigrid keeps what still serves.

        Args:
            A: A matrix of the same shape, in place of the present one.

        Example:
            >>> import numpy as np, scipy.sparse
            >>> from distbcg.pymatsolver import Solver
            >>> solver = Solver(A := scipy.sparse.diags([2.0, 4.0]).tocsr())
            >>> solver.factor(2 * A)
            >>> np.allclose(solver @ np.ones(2), [0.25, 0.125])
            True
        """
        if A is not None:
            if getattr(A, "shape", None) != self.shape:
                raise ValueError(f"A must be a matrix of shape {self.shape}: make a new solver")
            self._A = A
        self._factor()

    @takes_turns
    def _factor(self) -> None:
        shared = self._shared
        earlier, shared.earlier = shared.earlier, None
        if earlier is not None and earlier.update(shared.A):
            shared.inverse = earlier
        elif shared.inverse is None:
            del earlier  # or both would take memory
            shared.inverse = inverse(shared.A, **self._options)

    def _solve_multiple(self, rhs: Array) -> Array:
        self._factor()
        inverse = self._shared.inverse.T if self._is_transposed else self._shared.inverse
        x, least = inverse @ rhs, np.inf
        # The solver stops on the error, but `Base` will check the residual. Refine while that gains.
        while self.check_accuracy and (size := np.linalg.norm(residual := rhs - self.A @ x)) < least / 2:
            if size <= max(self.check_rtol * np.linalg.norm(rhs), self.check_atol):
                break
            x, least = x + inverse @ residual, float(size)
        return x

    _solve_single = _solve_multiple

    def solve(self, rhs: Any) -> Array:
        return super().solve(rhs.toarray() if scipy.sparse.issparse(rhs) else rhs)

    def transpose(self) -> Solver:
        """It shares the set-up. SimPEG's matrices are rarely symmetric to the last bit, as `Base` wants."""
        twin = copy.copy(self)
        twin._is_transposed = not self._is_transposed
        return twin

    def get_attributes(self) -> dict[str, Any]:
        return {**super().get_attributes(), **self._options}

    def clean(self) -> None:
        """Free the set-up. A later solve makes it again."""
        self._shared.inverse = self._shared.earlier = None

    def __del__(self) -> None:
        """`Base` would clean. The set-up goes with the last solver that shares it."""
