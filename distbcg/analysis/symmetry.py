"""Whether an operator is symmetric, from two products. That serves any Mat and any PC."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.random import TEST_LEFT, TEST_RIGHT, numbers, uniform
from .._base.runtime import MPI, Array, PETSc, is_complex_build
from .._base.small import EPS
from ..blocks.block import Block
from ..blocks.matrix import Matrix

# Relative to the Frobenius norm.
MATRIX_ASYMMETRY = 1e-9
_PC_ASYMMETRY = 1e-5, 1e-2
_SINGLE_PRECISION = 1e-6
SKIP = "(check_symmetry=False skips this test)"

Operator = Callable[[Block, Block], None]


class Sample(NamedTuple):
    asymmetry: float  # |uᴴAv − (Au)ᴴv| relative to the size of its terms; not finite after a NaN
    curvature: Array  # uᴴAu and vᴴAv


def allowed_for_pc(contrast: float) -> float:
    """A preconditioner's own rounding grows with the contrast on A's diagonal."""
    return float(np.clip(100 * EPS * contrast, *_PC_ASYMMETRY))


def trial_vectors(matrix: Matrix, power: int) -> Block:
    """u and v, times the root of A's diagonal to the power −1, 0 or 1: huge rows must not hide the others."""
    vectors = np.empty((2, matrix.range[1] - matrix.range[0]))
    weight: Array | float = 1.0
    if matrix.diagonal is not None and power:
        root = np.sqrt(np.abs(matrix.diagonal))
        weight = np.where((root > 0) & (root < np.inf), root, 1)
    for vector, stream in zip(vectors, (TEST_LEFT, TEST_RIGHT), strict=True):
        np.subtract(uniform(matrix.numbers, stream), 0.5, out=vector)
        (np.divide if power < 0 else np.multiply)(vector, weight, out=vector)
    return Block(vectors.astype(PETSc.ScalarType, copy=False).T)


def sample(matrix: Matrix, operator: Operator, X: Block) -> Sample:
    Y = Block(np.zeros_like(X.array))
    operator(X, Y)
    conjugate = X.array.conj() if is_complex_build() else X.array
    curvature = np.einsum("ij,ij->j", conjugate, Y.array)
    terms = np.multiply(conjugate[:, ::-1], Y.array, out=Y.array)[:, ::-1]
    size = matrix.comm.allreduce(float(matrix.kernels.largest(Y.array).max()), MPI.MAX)
    if not 0 < size < np.inf:
        return Sample(size, np.zeros(2))
    terms /= size
    local = [terms.sum(axis=0), matrix.kernels.dots(Y.array, None), curvature]
    crossed, squares, curvature = matrix.comm.allreduce(np.array(local))
    asymmetry = abs(crossed[0] - crossed[1].conjugate()) / np.sqrt(squares.real.sum())
    return Sample(matrix.comm.bcast(float(asymmetry)), curvature.real)


def lone_triangle(matrix: Matrix) -> str | None:
    """ "lower" or "upper", if A seems to have no entry in the other."""
    rows, size = numbers(matrix.numbers), matrix.A.getSize()[0]
    x = trial_vectors(matrix, 0).array[:, :1]
    y = Block(np.zeros_like(x))

    def couples(source: Array) -> bool:
        matrix.general_product.apply(Block(x * source[:, None]), y)
        return bool(matrix.comm.allreduce(bool(y.array[~source].any()), MPI.LOR))

    cuts = [size * part // 8 for part in range(1, 8)]
    has_lower, has_upper = any(couples(rows < cut) for cut in cuts), any(couples(rows >= cut) for cut in cuts)
    return None if has_lower == has_upper else "lower" if has_lower else "upper"


def explain(matrix: Matrix, asymmetry: float) -> str:
    if triangle := lone_triangle(matrix):
        return (
            f"A is not symmetric: only its {triangle} triangle seems to be stored. "
            "Mirror it (--mirror, or mirror=True in load_matrix), or use an SBAIJ matrix"
        )
    kind = "Hermitian" if is_complex_build() else "symmetric"
    if asymmetry < _SINGLE_PRECISION:
        advice = (
            "that is the rounding of an assembly in single precision, or of a file with few digits. "
            "Assemble in double precision, or average A with its transpose"
        )
    else:
        advice = "check its assembly, apply constraints to rows and columns (zeroRowsColumns), or use GMRES"
    return f"A is not {kind} (by {asymmetry:.1e} of its norm): {advice} {SKIP}"
