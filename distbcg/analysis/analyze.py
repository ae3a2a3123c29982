"""`analyze`: the only place that looks for what sets A apart from a plain definite matrix."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.collective import anywhere, extremes, warn_once
from .._base.random import numbers
from .._base.runtime import Array, Mat, PETSc, mpi_comm
from .._base.stages import stage
from ..blocks import kernels
from ..blocks.dirichlet_rows import DirichletRows
from ..blocks.matrix import Matrix, Original
from ..blocks.null_space import AttachedNullSpace, NullSpace
from ..blocks.profile import Profile
from ..blocks.projector import Projector
from ..reason import Reason
from . import jacobi_trial, shape, symmetry
from .dirichlet_rows import RowKinds, classify, is_suspect
from .fields import find_fields
from .given import Given, modes_and_nodes, take_null_space
from .neumann import find_null_space
from .reordering import Reordering
from .row_sums import is_scaled, row_sums


class Scope(NamedTuple):
    """What the analysis may do."""

    kernel: str = "auto"
    product: str = "auto"
    #: Within ranks. A `Reordering` asks for that very one.
    reorder: bool | Reordering = True
    may_partition: bool = True
    #: Whether another job must arrive at the same partition, to go on from a saved state.
    must_repeat: bool = False
    detect_null_space: bool = True
    #: Whether a body whose row sums may be a small leak counts as floating, until a solve refutes that.
    may_leak: bool = True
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
    #: Over the diagonal, where the entries can be read.
    row_sums: Array | None

    @cached_property
    def is_scaled(self) -> bool:
        """Collective. See `row_sums.is_scaled`."""
        return self.row_sums is not None and is_scaled(self.matrix, self.row_sums)

    @cached_property
    def fields(self) -> Array | None:
        """Collective. See `find_fields`."""
        matrix = self.matrix
        return find_fields(matrix.local_rows(), numbers(matrix.numbers)) if matrix.is_readable else None

    @cached_property
    def is_mesh(self) -> bool:
        """Collective. See `shape.is_mesh`."""
        return not self.matrix.is_readable or shape.is_mesh(self.matrix.local_rows())

    @cached_property
    def shows_indefinite(self) -> bool:
        """Collective. See `jacobi_trial.shows_indefinite`."""
        return jacobi_trial.shows_indefinite(self.matrix, self.projector)

    def destroy(self) -> None:
        self.matrix.destroy()
        self.reordering.destroy()


@stage("analysis")
def analyze(
    A: Mat, scope: Scope, profile: Profile, original: Original | None = None, given: Given | None = None
) -> Analysis:
    """Collective. Raises `EntriesMismatch` if what it reads of A is not the `original`."""
    chosen = kernels.select(PETSc.ScalarType, scope.kernel)
    if not kernels.LANES and scope.kernel == "auto":
        warn_once(mpi_comm(A.getComm()), kernels.UNCOMPILED)
    is_copied = scope.product == "auto" and chosen.compiled and (original is None or original.entries_match)
    with ExitStack() as owned:
        reorder = is_copied and not scope.symmetry_only and scope.reorder
        given = given or Given()
        modes, node_size = modes_and_nodes(A, given)
        reordering = Reordering(A, reorder, scope.may_partition, node_size, scope.must_repeat)
        owned.callback(reordering.destroy)
        if reordering and original is not None:
            reference = reordering.of_product(original.reference)
            original = original._replace(vectors=None, reference=reference, diagonal=None, is_copy=True)
        matrix = Matrix(reordering.A, chosen, scope.product, profile, reordering.original_rows(), original)
        owned.callback(matrix.destroy)
        matrix.check_product()
        if modes is not None:
            matrix.take_modes(reordering.moved(modes), node_size)
        if given.null_space is not None:
            take_null_space(matrix, reordering.moved(given.null_space))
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
    null_space, sums = AttachedNullSpace(matrix) if matrix.null_space else NullSpace(), None
    if matrix.is_readable and not (scope.symmetry_only or failure):
        sums = row_sums(matrix, kinds.is_eliminated)
        if may_look and scope.detect_null_space:
            null_space = find_null_space(matrix, sums, scope.may_leak) or null_space
        sums = sums.astype(np.float32)  # enough for all later uses
    if not (dirichlet := DirichletRows(matrix, *kinds, most)):
        matrix.spare_memory()
    projector = Projector(matrix.A.getSize()[0], dirichlet, null_space)
    return Analysis(matrix, reordering, projector, asymmetry, failure, most / least, sums)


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
    if least < 0 < most or (0 in (least, most) and _couples_without_diagonal(matrix, is_eliminated)):
        return Reason.INDEFINITE_MATRIX
    if least < 0:
        matrix.negate()
    return Reason.SINGULAR if most == -np.inf else None


def _couples_without_diagonal(matrix: Matrix, is_eliminated: Array) -> bool:
    """As a Lagrange multiplier does. No semidefinite matrix has such a row."""
    if not matrix.is_readable:
        return False
    local = matrix.local_rows()
    links = abs(local.off_diagonal(np.flatnonzero((local.diagonal() == 0) & ~is_eliminated)))
    return anywhere(matrix.comm, (links @ local.with_halo(1.0 * ~is_eliminated)).any())
