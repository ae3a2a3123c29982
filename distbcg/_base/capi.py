"""The few functions of PETSc's C interface that petsc4py does not wrap.

They come from the library that petsc4py has loaded. Where one cannot be found, the answer is None.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .runtime import Array, PETSc, load


@cache
def function(name: str) -> Any:
    try:
        return getattr(ctypes.PyDLL(load("petsc4py.PETSc").__file__), name)
    except (OSError, AttributeError):
        return None


def _call(name: str, thing: Any, *arguments: Any) -> bool:
    if function(name) is None:
        return False
    if error := function(name)(ctypes.c_void_p(thing.handle), *arguments):
        raise PETSc.Error(error)
    return True


def _index(value: int) -> Any:
    return np.ctypeslib.as_ctypes_type(PETSc.IntType)(value)


def new_tag(comm: Any) -> int:
    """Collective. An MPI tag that neither PETSc nor a host that asks PETSc for its tags uses there."""
    tag, thing = ctypes.c_int(32767), PETSc.IS().create(comm)
    _call("PetscObjectGetNewTag", thing, ctypes.byref(tag))
    thing.destroy()
    return tag.value


def support_norm(ksp: Any, norm: int, priority: int) -> None:
    """With a preconditioner on the left. The highest priority is the default."""
    _call("KSPSetSupportedNorm", ksp, ctypes.c_int(norm), ctypes.c_int(PETSc.PC.Side.LEFT), _index(priority))


def flag(thing: Any, getter: str) -> bool | None:
    answer = ctypes.c_int(0)  # a PetscBool has one byte or four
    return bool(answer.value) if _call(getter, thing, ctypes.byref(answer)) else None


def lacks_operators(pc: Any) -> bool | None:
    is_set = ctypes.c_int(0), ctypes.c_int(0)
    return not any(is_set) if _call("PCGetOperatorsSet", pc, *map(ctypes.byref, is_set)) else None


def _view(address: ctypes.c_void_p, count: int, dtype: Any = None) -> Array:
    dtype = dtype or PETSc.IntType
    if not count:
        return np.empty(0, dtype)
    layout = {"data": (address.value, True), "shape": (int(count),), "typestr": np.dtype(dtype).str}
    return np.asarray(SimpleNamespace(__array_interface__={**layout, "version": 3}))


def _lend_rows(A: Any, stack: ExitStack) -> tuple[Array, Array, Array]:
    rows, is_done, (start, column, value) = _index(0), ctypes.c_int(0), (ctypes.c_void_p() for _ in range(3))
    pattern = _index(0), ctypes.c_int(0), ctypes.c_int(0), *map(ctypes.byref, (rows, start, column, is_done))
    _call("MatGetRowIJ", A, *pattern)
    stack.callback(_call, "MatRestoreRowIJ", A, *pattern)
    _call("MatSeqAIJGetArrayRead", A, ctypes.byref(value))
    stack.callback(_call, "MatSeqAIJRestoreArrayRead", A, ctypes.byref(value))
    starts = _view(start, rows.value + 1)
    return starts, _view(column, starts[-1]), _view(value, starts[-1], PETSc.ScalarType)


@contextmanager
def aij_parts(A: Any) -> Iterator[list[tuple[Array, Array, Array]] | None]:
    """PETSc's own arrays of an assembled AIJ matrix, read-only, which must not outlive the block.

    First come the row starts, local columns and values of the diagonal block. For an MPIAIJ matrix the rest
    follows, with global columns.
    """
    with ExitStack() as stack:
        if function("MatMPIAIJGetSeqAIJ") is None:
            yield None
        elif A.getType().startswith("seq"):
            yield [_lend_rows(A, stack)]
        else:
            *blocks, numbers = addresses = [ctypes.c_void_p() for _ in range(3)]
            _call("MatMPIAIJGetSeqAIJ", A, *map(ctypes.byref, addresses))
            own, (start, column, value) = (_lend_rows(SimpleNamespace(handle=b.value), stack) for b in blocks)
            yield [own, (start, _view(numbers, column.max(initial=-1) + 1)[column], value)]


def convergence_test(ksp: Any) -> str:
    """ "default", "skip", or "own" for any other, one in Python too."""
    test = ctypes.c_void_p()
    if not _call("KSPGetConvergenceTest", ksp, ctypes.byref(test), None, None):
        return "default"
    known = {"default": function("KSPConvergedDefault"), "skip": function("KSPConvergedSkip")}
    return next(
        (name for name, its in known.items() if ctypes.cast(its, ctypes.c_void_p).value == test.value), "own"
    )


def batch_size(ksp: Any) -> int:
    """Of KSPMatSolve; negative if there is no limit."""
    _call("KSPGetMatSolveBatchSize", ksp, ctypes.byref(size := _index(-1)))
    return int(size.value)


def least_iterations(ksp: Any) -> int:
    """Of -ksp_min_it, which PETSc 3.18 lacks."""
    _call("KSPGetMinimumIterations", ksp, ctypes.byref(count := _index(0)))
    return int(count.value)


def dense_rows(mat: Any, rows: int, columns: int) -> Array | None:
    """A read-only view that leaves the state counter alone, unlike that of petsc4py 3.18."""
    address, lda = ctypes.c_void_p(), _index(0)
    if not _call("MatDenseGetArrayRead", mat, ctypes.byref(address)):
        return None
    _call("MatDenseGetLDA", mat, ctypes.byref(lda))
    flat = _view(address, lda.value * (columns - 1) + rows, PETSc.ScalarType)
    _call("MatDenseRestoreArrayRead", mat, ctypes.byref(address))
    return as_strided(flat, (rows, columns), (flat.itemsize, lda.value * flat.itemsize), writeable=False)
