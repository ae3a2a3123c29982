"""A look at A before a solve: its symmetry, its sign, its constrained rows and its floating bodies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.collective import extremes
from .._base.runtime import Array
from ..blocks.block import Block
from ..blocks.dirichlet_rows import DirichletRows, Structure
from ..blocks.matrix import Matrix
from ..reason import Reason, UnsymmetricError
from . import symmetry
from .dirichlet_rows import RowKinds, classify, is_suspect
from .neumann import find_null_space, row_sums


def survey(
    matrix: Matrix, check_symmetry: bool, symmetry_only: bool = False
) -> tuple[Structure, Reason | None]:
    """Collective. Raises for a matrix that is wrong in kind; gives the reason if a solve is bound to fail.

    A negative definite matrix is negated. With `symmetry_only`, only the symmetry matters.
    """
    none = np.zeros(matrix.range[1] - matrix.range[0], bool)
    kinds = RowKinds(none, none)
    asymmetry, curvature = _sample(matrix, none)
    if not np.isfinite(asymmetry):
        return Structure(), Reason.NON_FINITE
    # An attached null space is the user's own account of A.
    may_look = matrix.is_readable and not matrix.null_space and not symmetry_only
    one_sided = asymmetry > symmetry.MATRIX_ASYMMETRY
    if may_look and (one_sided or is_suspect(matrix)):
        # A stored triangle has lone rows too, and must not be solved as a triangular system.
        kinds = classify(matrix, one_sided and not symmetry.lone_triangle(matrix))
        if one_sided:
            asymmetry, curvature = _sample(matrix, kinds.is_fixed)
    if check_symmetry and asymmetry > symmetry.MATRIX_ASYMMETRY:
        raise UnsymmetricError(symmetry.explain(matrix, asymmetry))
    if symmetry_only:
        return Structure(), None
    if matrix.diagonal is None:
        if curvature.max() < 0:
            matrix.negate()
        return Structure(), None
    least, most = extremes(matrix.comm, matrix.diagonal[~kinds.is_fixed])
    if least < 0 < most:
        return Structure(), Reason.INDEFINITE_MATRIX
    if least == np.inf:
        return Structure(), Reason.SINGULAR
    if least < 0:
        matrix.negate()
    least, most = extremes(matrix.comm, matrix.diagonal[~(kinds.is_fixed | kinds.is_penalty)])
    structure = Structure(free_diagonal=most, contrast=most / least) if least > 0 else Structure()
    return (_with_rows(structure, matrix, kinds) if may_look else structure), None


def _sample(matrix: Matrix, is_fixed: Array) -> symmetry.Sample:
    vectors: Block = symmetry.trial_vectors(matrix, -1)
    vectors.array[is_fixed] = 0
    return symmetry.sample(matrix, matrix.general_product.apply, vectors)


def _with_rows(structure: Structure, matrix: Matrix, kinds: RowKinds) -> Structure:
    diagonal, total = matrix.diagonal, matrix.comm.allreduce
    assert diagonal is not None
    is_fixed, is_penalty = kinds
    masks = is_fixed, is_fixed & (diagonal == 0), is_penalty
    fixed, empty, penalty = map(int, total(np.array([np.count_nonzero(mask) for mask in masks])))
    sums = row_sums(matrix, is_fixed)
    shares = np.divide(sums.real, diagonal, out=np.ones(len(sums)), where=~is_fixed & (diagonal > 0))
    dominance = float(total(shares.sum())) / matrix.A.getSize()[0]
    structure = replace(structure, bodies=find_null_space(matrix, is_fixed, sums), dominance=dominance)
    if not (fixed or penalty):
        matrix.spare_memory()
        return structure
    constraints = DirichletRows(matrix.local_rows(), is_fixed, is_penalty, penalty > 0)
    return replace(
        structure,
        constraints=constraints,
        fixed_rows=fixed,
        empty_rows=empty,
        penalty_rows=penalty,
    )
