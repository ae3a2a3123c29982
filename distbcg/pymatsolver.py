"""`Solver`, for SimPEG and other users of pymatsolver."""

from __future__ import annotations

import copy
from dataclasses import fields
from typing import Any

from ._base.runtime import Array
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
    """

    def __init__(self, A: Any, **kwargs: Any) -> None:
        self._options = {name: kwargs.pop(name) for name in _OURS & kwargs.keys()}
        super().__init__(A, **kwargs)
        self._is_transposed = False
        self._inverse = inverse(A, **self._options)

    def _solve_multiple(self, rhs: Array) -> Array:
        if self._inverse is None:
            self._inverse = inverse(self.A.T if self._is_transposed else self.A, **self._options)
        return (self._inverse.T if self._is_transposed else self._inverse) @ rhs

    _solve_single = _solve_multiple

    def transpose(self) -> Solver:
        """It shares the set-up. SimPEG's matrices are rarely symmetric to the last bit, as `Base` wants."""
        twin = copy.copy(self)
        twin._A, twin._is_transposed = self.A.T, not self._is_transposed
        return twin

    def get_attributes(self) -> dict[str, Any]:
        return {**super().get_attributes(), **self._options}

    def clean(self) -> None:
        """Free the set-up. A later solve makes it again."""
        self._inverse = None
