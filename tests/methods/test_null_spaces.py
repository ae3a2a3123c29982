"""Pure Neumann problems under multigrid, whose blocks go by rows and whose columns go side by side."""

import numpy as np
import pytest
import scipy.sparse as sp
from exact import Exact
from harsh import conduction
from numpy.testing import assert_allclose
from support import PETSc, distribute, gather, rows_of
from truth import assert_bounded, random_block

import distbcg
from distbcg.iteration import plan

pytestmark = pytest.mark.mpi
# Whole numbers, so that the rows sum to exactly zero.
A = conduction(np.random.default_rng(0).integers(1, 9, (29, 29)) * 1.0)
N = A.shape[0]
B = random_block(N, 6) - random_block(N, 6).mean(axis=0)


@pytest.fixture(autouse=True)
def _as_on_a_large_matrix(monkeypatch):
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)


@pytest.fixture(scope="module")
def exact():
    return Exact(A, floating=True)


def solved(K, rhs, null=None, layout="uneven", **options):
    operator = distribute(K, layout)
    if isinstance(null, np.ndarray):
        (vector := operator.createVecLeft()).setArray(rows_of(operator, null / np.linalg.norm(null)))
        null = PETSc.NullSpace().create(vectors=[vector])
    if null is not None:
        operator.setNullSpace(null)
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="amg", **options)
    return result, gather(result.X), "side by side" in result.statistics.pc_application


@pytest.mark.parametrize("is_attached", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"rtol": 1e-13}, {"max_it": 3}, {"block_size": 6}, {"block_size": 6, "reductions": 1}],
    ids=str,
)
def test_the_bounds_hold_and_x_has_no_constant_part(exact, is_attached, options):
    null = PETSc.NullSpace().create(constant=True) if is_attached else None
    result, X, is_pseudo_block = solved(A, B + is_attached / 8, null, **options)
    assert result.converged != ("max_it" in options) and is_pseudo_block != ("block_size" in options)
    error = exact.error(B + is_attached / 8, X)
    assert_bounded(result, error)
    assert (error <= options.get("rtol", 1e-8) * exact.error(B, 0 * B)).all() or "max_it" in options
    assert (np.abs(X.mean(axis=0)) < 1e-14 * np.abs(X).max(axis=0)).all()


def test_the_last_digits_are_left_to_a_block(exact):
    result, X, is_pseudo_block = solved(A, B, rtol=0)
    assert result.reason is distbcg.Reason.ATTAINABLE_ACCURACY and not is_pseudo_block
    assert_bounded(result, exact.error(B, X))
    assert (result.upper < 2e-14 * exact.error(B, 0 * B)).all()


@pytest.mark.parametrize("layout", ["even", "empty"])
def test_several_bodies_and_a_row_of_its_own(layout):
    K, wanted = sp.block_diag([A, [[2.0]], 1e3 * A]), np.r_[B, np.ones((1, 6)), B[::-1]]
    result, X, is_pseudo_block = solved(K, K @ wanted, layout=layout)
    assert result.converged and (is_pseudo_block or layout == "empty")
    assert_allclose(X, wanted, atol=1e-5)


def test_an_attached_vector():
    null = np.linspace(1, 2, N)
    K, wanted = sp.diags(1 / null) @ A @ sp.diags(1 / null), B - np.outer(null, null @ B) / (null @ null)
    result, X, is_pseudo_block = solved(K, K @ wanted, null)
    assert result.converged and is_pseudo_block
    assert_allclose(X, wanted, atol=1e-6)


@pytest.mark.parametrize("shift", [1e-3, 1e-11])
def test_a_null_space_that_is_none_restricts_the_problem(shift):
    K, P = A + sp.diags(shift * np.linspace(0, 1, N)), np.eye(N) - 1 / N
    result, X, is_pseudo_block = solved(K, B, np.ones(N), rtol=1e-12)
    assert result.converged and not is_pseudo_block
    assert_allclose(X, np.linalg.solve(P @ K @ P + 1 / N, B), atol=1e-10)


def test_a_null_space_that_is_a_function_goes_by_columns(exact):
    null = PETSc.NullSpace().create()
    null.setFunction(lambda _, x: x.shift(-x.sum() / N))
    result, X, is_pseudo_block = solved(A, B, null)
    assert result.converged and not is_pseudo_block
    assert_bounded(result, exact.error(B, X))
