"""No false "converged": automatic, proved and wrong μ, and the attainable accuracy."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from exact import Exact
from hypothesis import example, given
from hypothesis import strategies as st
from mocks import shell
from support import WORLD, distribute, gather, rows_of
from truth import (
    SMALL,
    Truth,
    assert_bounded,
    assert_solved,
    laplacian,
    matrix,
    random_block,
    smallest_eigenvalue,
    solve,
    traced,
    with_phases,
)

import distbcg
from distbcg import Reason

mpi = pytest.mark.mpi


def assert_honest(A, B, result, X, rtol, exactly=False):
    """A solve in long double is no truth for 13 digits at a condition number of 1e9."""
    error_of = partial(Exact(A).error, B) if exactly else Truth(A, B).error
    error = error_of(X)
    passed = np.array([reason is Reason.CONVERGED for reason in result.column_reasons])
    assert (error <= rtol * error_of(0 * B))[passed].all()
    assert result.reason in (Reason.CONVERGED, Reason.ATTAINABLE_ACCURACY)
    assert_bounded(result, error)


@pytest.mark.parametrize("pc", [None, "jacobi", "icc"])
@pytest.mark.parametrize("name", SMALL[:-1])
def test_the_default_stop_is_honest(name, pc):
    A = matrix(name)
    for seed, (m, smooth, rtol) in enumerate(
        [(1, False, 1e-2), (8, False, 1e-5), (8, True, 1e-8), (4, False, 1e-17)]
    ):
        B = random_block(A.shape[0], m, seed)
        B = B if smooth else A @ B
        result, X = solve(A, B, pc=pc, rtol=rtol)
        assert result.converged == (rtol > 1e-17)
        assert (result.mu_source, result.certified) == ("estimate", False)
        assert_honest(A, B, result, X, rtol)


@given(
    st.integers(0, 10**6),
    st.integers(1, 40),
    st.integers(1, 7),
    st.integers(0, 9),
    st.sampled_from([1e-1, 1e-4, 1e-8, 1e-13, 0.0]),
    st.sampled_from([None, "jacobi", "sor"]),
)
@example(0, 9, 4, 6, 1e-13, None)  # a block of over half the rows, which rounding makes crawl
def test_random_spectra_never_converge_falsely(seed, n, m, digits, rtol, pc):
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = U * 10.0 ** rng.uniform(-digits, 0, n) @ U.T
    A = sp.csr_matrix(A + A.T)
    B = rng.standard_normal((n, m))
    B[:, ::2] = A @ B[:, ::2]
    result, X = solve(A, B, pc=pc, rtol=rtol)
    assert result.converged or rtol < 1e-8 or digits > 6
    assert_honest(A, B, result, X, rtol, exactly=True)


@mpi
def test_the_probe_finds_an_eigenvalue_that_b_hides():
    A = sp.diags(np.r_[1e-8, np.linspace(1, 2, 199)]).tocsr()
    B = np.ones((200, 1))
    B[0] = 1e-6
    unguarded, X = solve(A, B, rtol=1e-4, probe=False)
    assert unguarded.converged and Truth(A, B).error(X) > unguarded.upper
    result, X = solve(A, B, rtol=1e-4)
    assert_solved(A, B, result, X, 1e-4)
    assert X.shape == (200, 1) and result.history.upper.shape == (result.iterations + 1, 1)


@mpi
def test_the_estimate_is_about_a_tenth_of_the_smallest_eigenvalue():
    result, _ = solve(matrix("poisson"), random_block(900, 2))
    assert 1 / 16.1 < result.mu / 0.0205227 < 1 / 3.9


@mpi
def test_an_unsettled_estimate_is_flagged():
    result, _ = solve(matrix("poisson"), random_block(900, 2), max_it=3)
    assert "settled" in result.warnings[0]


@pytest.mark.parametrize("pc", [None, "jacobi"])
@pytest.mark.parametrize("name", SMALL[:-1])
def test_a_proved_mu_is_under_the_smallest_eigenvalue_and_near_it(name, pc):
    A = matrix(name)
    result, _ = solve(A, np.ones(A.shape[0]), pc=pc, mu="certify", max_it=1)
    assert (result.mu_source, result.certified) == ("proved", True)
    assert 0.01 < result.mu / smallest_eigenvalue(A, pc == "jacobi") < 1


@mpi
@pytest.mark.builds
@pytest.mark.parametrize(
    "A",
    [laplacian(9, 8) + sp.eye(72), laplacian(9, 8), with_phases(laplacian(9, 8) @ laplacian(9, 8))],
    ids=["gershgorin", "positive vector", "cholesky"],
)
def test_each_proof_on_any_layout(A):
    B = random_block(72, 2)
    result, X = solve(A, B, mu="certify", layout="empty")
    assert 0.5 < result.mu / smallest_eigenvalue(A) < 1
    assert_solved(A, B, result, X)


@mpi
def test_certify_says_why_no_proof_applies():
    A = laplacian(6, 5)
    with pytest.raises(ValueError, match="no explicit M"):
        solve(A, np.ones(30), mu="certify", pc="sor")
    with pytest.raises(ValueError, match=r"Gershgorin.*Cholesky fails"):
        solve(A - sp.eye(30), np.ones(30), mu="certify")
    operator = shell(distribute(A))
    with pytest.raises(ValueError, match="cannot be read"):
        distbcg.solve(operator, rows_of(operator, np.ones(30)), mu="certify")


@mpi
@pytest.mark.parametrize(
    "options", [{}, {"block_size": 2}, {"method": "bcg"}, {"method": "lanczos"}], ids=str
)
@pytest.mark.parametrize("factor", [1.01, 30, 1e4])
def test_a_wrong_mu_is_disproved_and_replaced(factor, options):
    A = laplacian(14, 15)
    smallest = smallest_eigenvalue(A)
    result, truth, errors = traced(A, random_block(210, 4), mu=factor * smallest, **options)
    assert result.converged and not result.certified and result.mu_source == "estimate"
    assert result.mu < smallest and (errors[-1] <= 1e-8 * truth.norm).all()
    assert (errors <= result.history.upper * (1 + 1e-6)).all()
    (warning,) = result.warnings
    assert float(warning.split("Ritz value of ")[1].split(";")[0]) == pytest.approx(smallest, rel=1e-3)
    assert "usual mistake" not in warning


@mpi
def test_the_usual_mistake_is_named():
    A, B = matrix("bcsstk01"), random_block(48, 2)
    result, X = solve(A, B, mu=3.417267e3, pc="jacobi")
    assert "usual mistake" in result.warnings[0] and not result.certified
    assert_solved(A, B, result, X)


@mpi
@pytest.mark.parametrize("A", [laplacian(10, 11), sp.eye(110)], ids=["poisson", "identity"])
def test_the_smallest_eigenvalue_itself_is_a_valid_mu(A):
    B = random_block(110, 3)
    result, X = solve(A, B, mu=smallest_eigenvalue(A), rtol=1e-12)
    assert result.certified
    assert_solved(A, B, result, X, 1e-12)


@mpi
@pytest.mark.builds
@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("rtol", [1e-17, 0.0])
def test_an_unattainable_tolerance_ends_promptly_with_the_best_iterate(stop, rtol):
    A, B = with_phases(matrix("nos4")), random_block(100, 3)
    result, truth, errors = traced(A, B, stop=stop, rtol=rtol)
    assert result.reason is Reason.ATTAINABLE_ACCURACY
    assert result.iterations + result.statistics.check_iterations < 3 * solve(A, B, stop=stop)[0].iterations
    assert (errors[-1] < 2 * errors.min(axis=0)).all() and (errors[-1] < 1e-13 * truth.norm).all()
    assert_bounded(result, errors[-1])


@mpi
def test_a_residual_that_only_the_recurrence_reaches_is_not_converged():
    A, B = matrix("nos7"), random_block(729, 2)
    result, X = solve(A, B, pc="jacobi", stop="residual", rtol=1e-10)
    assert result.reason is Reason.ATTAINABLE_ACCURACY
    assert result.residual == pytest.approx(Truth(A, B).residual(X), rel=0.01)


@mpi
def test_a_pessimistic_gap_does_not_hide_convergence():
    A, B = matrix("nos7"), random_block(729, 2)
    result, X = solve(A, B, pc="jacobi", rtol=1e-9)
    assert result.statistics.check_iterations > 0
    assert_solved(A, B, result, X, 1e-9)


@mpi
def test_a_guess_with_a_zero_computed_residual_is_not_taken_for_exact():
    A, x0 = matrix("bcsstk01"), random_block(48, 2)
    distributed = distribute(A)
    x, b = distributed.createVecs()
    x.setArray(rows_of(distributed, x0[:, 0]))
    distributed.mult(x, b)
    result = distbcg.solve(distributed, b, x0=x, rtol=1e-17, probe=False, mu=3e3)
    assert not result.converged
    assert_bounded(result, Truth(A, gather(b)).error(gather(result.X)))


@mpi
@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("size", [1e6, 1e12, 1e40])
def test_a_terrible_guess_does_not_loosen_the_tolerance(stop, size):
    A, B = laplacian(8, 9), random_block(72, 2)
    result, X = solve(A, B, x0=size * random_block(72, 2, seed=3), stop=stop, rtol=1e-9)
    assert_solved(A, B, result, X)


@mpi
def test_absolute_tolerances_and_status_per_column():
    A, B = laplacian(12, 12), random_block(144, 2) * [1e-9, 1]
    result, X = solve(A, B, rtol=0, atol=1e-8, max_it=5, mu=0.1)
    assert result.column_reasons == (Reason.CONVERGED, Reason.ITERATION_LIMIT)
    assert (result.converged, result.reason, result.iterations) == (False, Reason.ITERATION_LIMIT, 5)
    assert_bounded(result, Truth(A, B).error(X))
    assert WORLD.allgather(result.upper.tolist()) == [result.upper.tolist()] * WORLD.size
