"""`analyze`: the only place that looks for what sets A apart from a plain definite matrix."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.collective import extremes
from .._base.runtime import Array, Mat, PETSc
from ..blocks import kernels
from ..blocks.dirichlet_rows import DirichletRows
from ..blocks.matrix import Matrix, Original
from ..blocks.null_space import AttachedNullSpace, NullSpace
from ..blocks.profile import Profile
from ..blocks.projector import Projector
from ..reason import Reason
from . import symmetry
from .dirichlet_rows import RowKinds, classify, is_suspect
from .neumann import find_null_space, row_sums
from .reordering import Reordering


class Scope(NamedTuple):
    """What the analysis may do."""

    kernel: str = "auto"
    product: str = "auto"
    #: Within ranks. A `Reordering` asks for that very one.
    reorder: bool | Reordering = True
    may_partition: bool = True
    detect_null_space: bool = True
    #: No reordering, negation, Dirichlet rows or search for a null space.
    symmetry_only: bool = False


@dataclass(frozen=True)
class Analysis:
    #: Reordered, and negated if A is negative definite.
    matrix: Matrix
    reordering: Reordering
    projector: Projector
    #: Relative to the norm of A, without eliminated Dirichlet rows.
    asymmetry: float
    #: Why a solve is bound to fail.
    failure: Reason | None
    #: The largest diagonal entry over the smallest, without Dirichlet rows.
    contrast: float
    #: The mean of a row's sum over its diagonal, where that was looked at.
    dominance: float

    def destroy(self) -> None:
        self.matrix.destroy()
        self.reordering.destroy()


def analyze(A: Mat, scope: Scope, profile: Profile, original: Original | None = None) -> Analysis:
    """Collective. Raises `EntriesMismatch` if what it reads of A is not the `original`."""
    chosen = kernels.select(PETSc.ScalarType, scope.kernel)
    is_copied = scope.product == "auto" and chosen.compiled and (original is None or original.entries_match)
    with ExitStack() as owned:
        reorder = is_copied and not scope.symmetry_only and scope.reorder
        reordering = Reordering(A, reorder, scope.may_partition)
        owned.callback(reordering.destroy)
        if reordering and original is not None:
            reference = reordering.of_product(original.reference)
            original = original._replace(vectors=None, reference=reference, diagonal=None, is_copy=True)
        matrix = Matrix(reordering.A, chosen, scope.product, profile, reordering.original_rows(), original)
        owned.callback(matrix.destroy)
        matrix.check_product()
        analysis = _examined(matrix, reordering, scope)
        # The diagonal alone may have decided the first two, and the last has no second attempt.
        if matrix.sign < 0 or analysis.failure or scope.symmetry_only:
            matrix.check_entries()
        owned.pop_all()
    return analysis


def _examined(matrix: Matrix, reordering: Reordering, scope: Scope) -> Analysis:
    none = np.zeros(matrix.range[1] - matrix.range[0], bool)
    kinds, (asymmetry, curvature) = RowKinds(none, none), _sample(matrix, none)
    failure = None if np.isfinite(asymmetry) else Reason.NON_FINITE
    # An attached null space is the user's own account of A.
    may_look = matrix.is_readable and not (matrix.null_space or scope.symmetry_only or failure)
    one_sided = asymmetry > symmetry.MATRIX_ASYMMETRY
    if may_look and (one_sided or is_suspect(matrix)):
        # A stored triangle has lone rows too, and must not be solved as a triangular system.
        kinds = classify(matrix, one_sided and not symmetry.lone_triangle(matrix))
        if one_sided:
            asymmetry, curvature = _sample(matrix, kinds.is_eliminated)
    if not (failure or scope.symmetry_only):
        failure = _make_positive(matrix, kinds.is_eliminated, curvature)
    least = most = 1.0
    if failure:
        kinds = RowKinds(none, none)
    elif matrix.diagonal is not None:
        least, most = extremes(matrix.comm, matrix.diagonal[~(kinds.is_eliminated | kinds.is_penalty)])
        least, most = (least, most) if least > 0 else (1.0, 1.0)
    null_space, dominance = AttachedNullSpace(matrix) if matrix.null_space else NullSpace(), 0.0
    if may_look and not failure:
        sums, dominance = row_sums(matrix, kinds.is_eliminated)
        if scope.detect_null_space:
            null_space = find_null_space(matrix, kinds.is_eliminated, sums) or null_space
    if not (dirichlet := DirichletRows(matrix, *kinds, most)):
        matrix.spare_memory()
    projector = Projector(matrix.A.getSize()[0], dirichlet, null_space)
    return Analysis(matrix, reordering, projector, asymmetry, failure, most / least, dominance)


def _sample(matrix: Matrix, is_eliminated: Array) -> symmetry.Sample:
    vectors = symmetry.trial_vectors(matrix, -1)
    vectors.array[is_eliminated] = 0
    return symmetry.sample(matrix, matrix.general_product.apply, vectors)


def _make_positive(matrix: Matrix, is_eliminated: Array, curvature: Array) -> Reason | None:
    """Negates a negative definite A. Gives the reason if the diagonal shows that A is not definite."""
    if matrix.diagonal is None:
        least = most = curvature.max()
    else:
        least, most = extremes(matrix.comm, matrix.diagonal[~is_eliminated])
    if least < 0 < most:
        return Reason.INDEFINITE_MATRIX
    if least < 0:
        matrix.negate()
    return Reason.SINGULAR if most == -np.inf else None
