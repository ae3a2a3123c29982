"""A solver on one rank for a caller who has arrays, real or complex, and knows nothing of PETSc."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._base.dense import local_rows
from .._base.runtime import Array, Mat, PETSc, is_complex_build
from ..blocks.block import Block
from ..blocks.function import Function, is_function, is_matrix, is_operator
from ..intake.operands import Operands
from ..intake.operator import shape_of
from ..intake.ownership import lasting_rows
from ..iteration.driver import Driver
from ..result import Result


def scalar_type(thing: Any) -> np.dtype:
    """That of a matrix or an operator. Double where it tells none, or is not of floating point."""
    dtype = np.dtype(PETSc.ScalarType if isinstance(thing, PETSc.Mat) else getattr(thing, "dtype", None))
    return dtype if dtype.char in "fFD" else np.dtype(complex if dtype.kind == "c" else float)


def size_of(A: Any) -> int:
    n = shape_of(A)[0]
    if isinstance(A, PETSc.Mat) and A.getComm().size > 1:
        raise ValueError("A is distributed, but SciPy's arrays are not: use distbcg.solve or distbcg.BlockCG")
    return n


def as_numbers(name: str, value: Any) -> Array:
    array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    return array


class ArraySolver:
    """A real PETSc gets a complex block as its real and imaginary parts.

    They stand side by side under a real A and pc. Else they stand one over the other, in the real system of
    twice the size, on which CG takes the same steps.
    """

    def __init__(self, A: Any, options: dict[str, Any]) -> None:
        self.size, pc = size_of(A), options.get("pc")
        self._is_complex = "c" in (scalar_type(A).kind, scalar_type(pc).kind)
        self.is_stacked = self._is_complex and not is_complex_build()
        if self.is_stacked:
            A, options = _stacked("A", A, self.size), {**options, "pc": _stacked("pc", pc, self.size)}
            options["coordinates"] = None  # they only gain speed
            for name in {"near_null_space", "null_space"} & options.keys():
                options[name] = _stacked_vectors(options[name])
        elif is_complex_build() and not self._is_complex and is_function(pc) and not is_operator(pc):
            options = {**options, "pc": LinearOperator((self.size,) * 2, pc, dtype=float)}  # so it gets reals
        self.driver = Driver(A, options)

    def splits(self, B: Array) -> bool:
        """Whether each column becomes two."""
        return np.iscomplexobj(B) and not (self._is_complex or is_complex_build())

    def solve(self, B: Array, X0: Array | None = None) -> tuple[Array, Result]:
        """For two-dimensional arrays of one kind. X is in double precision, and its Mat is destroyed."""
        packed, guess = self._packed(B), None if X0 is None else self._packed(X0)
        result = self.driver.solve(Operands(self.driver.A, packed, guess, None))
        X = lasting_rows(result.X, packed, None)
        result.X.destroy()
        assert X is not None
        return self._unpacked(X, B), result

    @property
    def has_found_null_space(self) -> bool:
        """Floating bodies or empty rows, in the last solve."""
        setup = self.driver.cache.setup
        return bool(setup and (setup.ops.projector.floating or setup.ops.projector.dirichlet.empty_count))

    def split_null_space(self, B: Array) -> tuple[Array, Array]:
        """B without its part along those, and the X for that part if each body were grounded at one node."""
        analysis, packed = self.driver.set_up(B.shape[1]).analysis, self._packed(B)
        floating, empty = analysis.projector.floating, analysis.projector.dirichlet.empty
        W, along = (Block(np.zeros(packed.shape, PETSc.ScalarType, order="F")) for _ in range(2))
        analysis.reordering.forward(packed, W.array)
        along.array[empty], W.array[empty] = W.array[empty], 0
        if floating is not None:
            along.array += floating.bodies.of_rows(floating.sums(W))
            for _ in range(3):  # each time for the rounding of the last
                floating.remove(W)
        along.array *= analysis.matrix.sign / analysis.projector.dirichlet.free_diagonal
        rest, X = (self._unpacked(analysis.reordering.restored(each.array), B) for each in (W, along))
        return rest, X

    def iterate(self, X: Mat, B: Array) -> Array:
        """What a monitor's X stands for. It may be a view."""
        return self._unpacked(local_rows(X), B)

    def times(self, X: Array) -> Array:
        """AX, by the user's own product."""
        columns = self._packed(X).astype(PETSc.ScalarType, copy=False).T
        return self._unpacked(np.array([self.driver.cache.operator.times(x.copy()) for x in columns]).T, X)

    def _packed(self, B: Array) -> Array:
        if self.is_stacked or self.splits(B):
            return np.concatenate([B.real, B.imag], axis=0 if self.is_stacked else 1)
        return B

    def _unpacked(self, X: Array, B: Array) -> Array:
        if self.is_stacked or self.splits(B):
            real, imaginary = np.split(X, 2, axis=0 if self.is_stacked else 1)
            return real + 1j * imaginary
        return X if self._is_complex or np.iscomplexobj(B) else X.real


def _stacked_vectors(vectors: Any) -> Any:
    if not isinstance(vectors, np.ndarray):
        return vectors
    V = vectors.reshape(len(vectors), -1)
    return np.block([[V.real, -V.imag], [V.imag, V.real]])


def _stacked(name: str, thing: Any, n: int) -> Any:
    """The real form of a map on n complex numbers. What is no such map is left for the solver to judge."""
    if tuple(getattr(thing, "shape", (n, n))) != (n, n):
        return thing
    if is_matrix(thing):
        parts = [[thing.real, -thing.imag], [thing.imag, thing.real]]
        return np.block(parts) if isinstance(thing, np.ndarray) else scipy.sparse.bmat(parts, "csr")
    if isinstance(thing, PETSc.Object):
        raise TypeError(f"{name} is a real PETSc object, and cannot be part of a complex system")
    if not (is_operator(thing) or is_function(thing)):
        return thing
    function = Function(name, thing)

    def product(parts: Array) -> Array:
        X = (parts[:n] + 1j * parts[n:]).reshape(n, -1)
        function.apply(X, Y := np.empty_like(X))
        return np.concatenate([Y.real, Y.imag])

    return LinearOperator((2 * n, 2 * n), product, matmat=product, dtype=float)
