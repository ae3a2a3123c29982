"""The Python side of `c/plugin.c` and `c/distbcg.h`, which pass data as objects composed with the KSP."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base import capi
from .._base.runtime import Array, Mat, PETSc
from ..bounds.coefficients import Coefficients
from ..result import Result

TYPE = "distbcg"
_BOUNDS, _RITZ_VALUES, _WATCHED = "distbcg_bounds", "distbcg_ritz_values", "distbcg_watched"


def is_native(ksp: Any) -> bool:
    return bool(ksp.getType() == TYPE)


def _has(ksp: Any, name: str) -> bool:
    if (thing := ksp.query(name)) is not None:
        thing.destroy()
    return thing is not None


def _take(ksp: Any, name: str, owned: ExitStack) -> Mat | None:
    if (thing := ksp.query(name)) is not None:
        owned.callback(thing.destroy)
        ksp.compose(name, None)
    return thing


def take_blocks(ksp: Any, owned: ExitStack) -> tuple[Mat, Mat, bool] | None:
    """In a KSPMatSolve: B, X, and whether each column has to pass through KSPSolve."""
    if not is_native(ksp) or (X := _take(ksp, "distbcg_X", owned)) is None:
        return None
    B = _take(ksp, "distbcg_B", owned)
    return B or _take(ksp, "distbcg_columns", owned), X, B is None or has_own_test(ksp)


def is_later_batch(ksp: Any) -> bool:
    """In a KSPMatSolve. It also seems so where the PC's set-up has failed."""
    return _has(ksp, "distbcg_later_batch")


def is_watched(ksp: Any) -> bool:
    """Whether a monitor may look at the iterate. Only the plug-in can tell that there is none."""
    return not is_native(ksp) or _has(ksp, _WATCHED)


def has_own_test(ksp: Any) -> bool:
    """Whether the KSP's convergence test is one that distbcg lacks. It then decides alone, as for KSPCG."""
    if not is_native(ksp):
        return False
    kind, is_relative_to_guess = capi.convergence_test(ksp), _has(ksp, "distbcg_initial_norm")
    return kind == "own" or (kind == "default" and (is_relative_to_guess or capi.least_iterations(ksp) > 0))


def runs_nothing_of_the_host(ksp: Any) -> bool:
    """Whether an iterate meets no monitor and no convergence test but ours."""
    return not (is_watched(ksp) or has_own_test(ksp) or ksp.getMonitor() or ksp.getConvergenceTest())


def _publish(ksp: Any, name: str, values: Array | None) -> None:
    if values is None:
        ksp.compose(name, None)
        return
    vec = PETSc.Vec().createSeq(values.size, comm=PETSc.COMM_SELF)
    vec.setArray(values.ravel())
    ksp.compose(name, vec)
    vec.destroy()


def bounds_of(result: Result) -> Array:
    """A row for each column, as `distbcg.h` reads it."""
    upper = np.minimum(result.upper, np.finfo(float).max)
    return np.column_stack([result.lower, upper, np.full(len(upper), result.risk)])


def publish_bounds(ksp: Any, bounds: Array | None) -> None:
    _publish(ksp, _BOUNDS, bounds)


def wants_ritz_values(ksp: Any, columns: int = 1) -> bool:
    """They need all columns in one Krylov space, so a block solve gives none."""
    return is_native(ksp) and columns == 1 and bool(capi.flag(ksp, "KSPGetComputeSingularValues"))


def publish_ritz_values(ksp: Any, coefficients: Coefficients | None) -> None:
    _publish(ksp, _RITZ_VALUES, coefficients.lanczos.ritz_values() if coefficients else None)
