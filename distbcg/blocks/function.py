"""A linear map that is the user's Python code: a LinearOperator, a matrix or a function of a vector."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import everywhere, together
from .._base.runtime import Array, Comm, PETSc
from .._base.threads import stepping_aside
from .kernels.reference import row_slices


def is_matrix(thing: Any) -> bool:
    return isinstance(thing, np.ndarray) or scipy.sparse.issparse(thing)


def is_operator(thing: Any) -> bool:
    """What SciPy takes for a LinearOperator."""
    return hasattr(thing, "shape") and hasattr(thing, "matvec") and not isinstance(thing, type)


def is_function(thing: Any) -> bool:
    """Classes and PETSc's objects can be called too, but are not meant to be."""
    return callable(thing) and not isinstance(thing, type | PETSc.Object)


class Function:
    """The user's code gets copies, which it may change or keep, and what it returns is checked."""

    def __init__(self, name: str, given: Any) -> None:
        self._name, self._given = name, given
        self._matvec: Callable[[Array], Any]
        self._matmat: Callable[[Array], Any] | None
        if is_matrix(given):
            matrix = np.asarray(given) if isinstance(given, np.ndarray) else given
            self._matvec = self._matmat = partial(matmul, matrix)
        else:
            self._matvec = getattr(given, "matvec", given)
            self._matmat = given.matmat if _has_matmat(given) else None
        #: A factorisation of a real matrix refuses complex vectors, or drops their imaginary part.
        self._is_real = getattr(given, "dtype", None) is not None and np.dtype(given.dtype).kind != "c"
        self._comm: Comm | None = None

    def share(self, comm: Comm) -> None:
        """Collective. So is `apply` from now on: it makes the same calls on all ranks, and raises on all."""
        self._comm = comm if comm.size > 1 else None
        if not everywhere(comm, self._matmat is not None):
            self._matmat = None
        self._is_real = everywhere(comm, self._is_real)

    @property
    def application(self) -> str:
        return "by columns" if self._matmat is None else "by blocks"

    def is_diagonal(self) -> bool:
        """Not collective. Whether it is a sparse matrix with nothing but a real diagonal."""
        if not scipy.sparse.issparse(matrix := self._given):
            return False
        entries = matrix.tocoo()
        return not (entries.data.imag.any() or entries.data[entries.row != entries.col].any())

    def apply(self, X: Array, Y: Array) -> None:
        if self._matmat is not None and X.shape[1] > 1:
            image = self._image(self._matmat, X)
            for rows in row_slices(Y):  # the layouts differ, so it pays to stay in the cache
                Y[rows] = image[rows]
        else:
            for j in range(X.shape[1]):
                Y[:, j] = self._image(self._matvec, X[:, j])

    def _image(self, function: Callable[[Array], Any], x: Array) -> Array:
        if not (self._is_real and np.iscomplexobj(x)):
            return self._call(function, x, x.dtype)
        y = self._call(function, x.real, x.dtype).astype(x.dtype)  # a copy, as the next call may reuse it
        return y + 1j * self._call(function, x.imag, x.dtype) if self._comm or x.imag.any() else y

    def _call(self, function: Callable[[Array], Any], x: Array, dtype: np.dtype) -> Array:
        with together(self._comm) if self._comm else nullcontext():
            with stepping_aside():
                returned = function(x.copy())
            y = np.asarray(returned)
            if y.dtype.kind not in "biufc":
                raise TypeError(f"{self._name} must return an array of numbers, not {returned!r:.60}")
            if y.dtype.kind == "c" and dtype.kind != "c":
                raise TypeError(f"{self._name} returned complex numbers, but the system is real")
            if y.shape != x.shape and not (x.ndim == 1 and y.shape in ((len(x), 1), (1, len(x)))):
                raise ValueError(f"{self._name} returned the shape {y.shape} for an argument of {x.shape}")
        return y.reshape(x.shape)


def _has_matmat(operator: Any) -> bool:
    """SciPy's stand-in for a missing one hands `matvec` n×1 arrays, which `lambda x: d * x` gets wrong."""
    owner = next((kind for kind in type(operator).__mro__ if {"matmat", "_matmat"} & vars(kind).keys()), None)
    if owner is None or not owner.__module__.startswith("scipy."):
        return callable(getattr(operator, "matmat", None))
    if owner.__name__ == "_CustomLinearOperator":
        return getattr(operator, "_CustomLinearOperator__matmat_impl", None) is not None
    parts = [part for part in getattr(operator, "args", ()) if is_operator(part)]
    if owner.__name__ in ("_AdjointLinearOperator", "_TransposedLinearOperator"):  # these use rmatmat
        return type(parts[0]).__name__ == "MatrixLinearOperator"
    return owner.__name__ != "LinearOperator" and all(map(_has_matmat, parts))
