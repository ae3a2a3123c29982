"""The few functions of PETSc's C interface that petsc4py does not wrap.

They come from the library that petsc4py has loaded. Where one cannot be found, the answer is None.
"""

from __future__ import annotations

import ctypes
import importlib
from functools import cache
from typing import Any

import numpy as np

from .runtime import Array, PETSc


@cache
def function(name: str) -> Any:
    try:
        return getattr(ctypes.PyDLL(importlib.import_module("petsc4py.PETSc").__file__), name)
    except (OSError, AttributeError):
        return None


def _call(name: str, thing: Any, *arguments: Any) -> bool:
    if function(name) is None:
        return False
    if error := function(name)(ctypes.c_void_p(thing.handle), *arguments):
        raise PETSc.Error(error)
    return True


def support_norm(ksp: Any, norm: int) -> None:
    """With a preconditioner on the left, and never as the default."""
    lowest = np.ctypeslib.as_ctypes_type(PETSc.IntType)(1)
    _call("KSPSetSupportedNorm", ksp, ctypes.c_int(norm), ctypes.c_int(PETSc.PC.Side.LEFT), lowest)


def flag(ksp: Any, getter: str) -> bool | None:
    answer = ctypes.c_int(0)  # a PetscBool has one byte or four
    return bool(answer.value) if _call(getter, ksp, ctypes.byref(answer)) else None


def lacks_operators(pc: Any) -> bool | None:
    is_set = ctypes.c_int(0), ctypes.c_int(0)
    return not any(is_set) if _call("PCGetOperatorsSet", pc, *map(ctypes.byref, is_set)) else None


def aij_values(A: Any, count: int) -> Array | None:
    """A copy of the first values of a sequential AIJ matrix."""
    address = ctypes.c_void_p()
    if not _call("MatSeqAIJGetArrayRead", A, ctypes.byref(address)):
        return None
    try:
        values = np.empty(count, PETSc.ScalarType)
        ctypes.memmove(values.ctypes.data, address, values.nbytes)
        return values
    finally:
        _call("MatSeqAIJRestoreArrayRead", A, ctypes.byref(address))


def skips_convergence_test(ksp: Any) -> bool | None:
    test = ctypes.c_void_p()
    if not _call("KSPGetConvergenceTest", ksp, ctypes.byref(test), None, None):
        return None
    return test.value == ctypes.cast(function("KSPConvergedSkip"), ctypes.c_void_p).value
