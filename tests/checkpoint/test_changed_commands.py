"""A state that meets other options, another problem, or a solve that has ended."""

import numpy as np
import pytest
import scipy.sparse as sp
from jobs import job, jobs, went_on_from_x
from numpy.testing import assert_array_equal
from truth import Truth, assert_solved, laplacian, random_block, solve

from distbcg import Reason

A = laplacian(13, 12)
B = random_block(156, 3)
WIDE = random_block(156, 70)


@pytest.fixture
def path(shared_tmp):
    return shared_tmp / "run.state"


@pytest.mark.mpi
def test_a_finished_solve_gives_its_result_again(path):
    first, X = job(path, A, B, pc="jacobi")
    stored = path.read_bytes()
    for options in ({"pc": "jacobi"}, {"pc": None, "rtol": 1e-3, "time_limit": 0}):
        again, Y = job(path, A, B, layout="empty", monitor=pytest.fail, **options)
        assert_array_equal(X, Y)
        for name in ("converged", "iterations", "upper", "lower", "tolerance", "mu", "risk"):
            assert_array_equal(getattr(again, name), getattr(first, name))
        assert_array_equal(again.history.upper, first.history.upper)
        assert len(again.warnings) == (options["pc"] is None)
    assert path.read_bytes() == stored


def test_the_iteration_limit_counts_over_all_jobs(path):
    done = [*jobs(path, A, B, 6, max_it=15), job(path, A, B, max_it=15, every=0)]
    assert [result.iterations for result, _ in done] == [6, 12, 15, 15]
    assert done[-1][0].reason is done[-2][0].reason is Reason.ITERATION_LIMIT
    result, X = job(path, A, B)
    assert_solved(A, B, result, X)
    assert not result.warnings and result.iterations == solve(A, B)[0].iterations


def test_a_higher_limit_for_several_batches(path):
    job(path, A, WIDE, max_it=5, block_size=8)
    done = jobs(path, A, WIDE, 15, block_size=8)
    assert "64 of the columns" in done[0][0].warnings[-2] and went_on_from_x(done[0][0], "earlier columns")
    assert_solved(A, WIDE, *done[-1])


@pytest.mark.parametrize("rtol", [1e-3, 1e-11])
def test_a_running_solve_takes_a_new_tolerance(path, rtol):
    job(path, A, B, 10, rtol=1e-6)
    result, X = job(path, A, B, rtol=rtol)
    assert_solved(A, B, result, X, rtol)
    assert not result.warnings and result.iterations == solve(A, B, rtol=rtol)[0].iterations


@pytest.mark.parametrize(
    "options", [{"rtol": 1e-10}, {"mu": "certify"}, {"stop": "residual"}, {"risk": 1e-9}], ids=str
)
def test_a_finished_solve_is_judged_again_by_a_stricter_rule(path, options):
    job(path, A, B, rtol=1e-4)
    options = {"rtol": 1e-4, **options}
    result, X = job(path, A, B, **options)
    fresh, _ = solve(A, B, **options)
    assert "3 of the columns" in result.warnings[-1]
    assert (result.risk, result.certified) == (fresh.risk, fresh.certified)
    assert_solved(A, B, result, X, options["rtol"])
    assert "stop" not in options or (Truth(A, B).residual(X) <= 1e-4 * np.linalg.norm(B, axis=0)).all()


@pytest.mark.parametrize("steps", [5, 25])
def test_a_guarded_mu_does_not_outlive_its_preconditioner(path, steps):
    """Under Jacobi μ is a million times what it may be without, and B hides that from the Ritz values."""
    K, options = A * 1e-6, {"block_size": 8, "rtol": 1e-4}
    first, X = job(path, K, WIDE, steps, pc="jacobi", **options)
    result, Y = job(path, K, WIDE, **options)
    assert_solved(K, WIDE, result, Y, 1e-4)
    assert went_on_from_x(result, "preconditioner") and len(result.warnings) == 1
    assert result.mu < np.linalg.eigvalsh(K.toarray())[0] and result.risk == 1e-4
    kept = np.array(first.column_reasons) == Reason.CONVERGED
    assert kept.any() == (steps == 25)
    assert_array_equal(X[:, kept], Y[:, kept])


def test_a_new_block_size_is_for_the_columns_to_come(path):
    job(path, A, WIDE, 3, block_size=32)
    result, X = job(path, A, WIDE, block_size=2)
    assert_solved(A, WIDE, result, X)
    assert result.statistics.groups == 5 and "block_size" in result.warnings[0]


def test_a_preconditioner_that_fails_leaves_the_state(path):
    job(path, A, B, 10)
    stored = path.read_bytes()
    assert job(path, A, B, pc=lambda R: -R)[0].reason is Reason.INDEFINITE_PC
    assert path.read_bytes() == stored


def nudged(values, row, column):
    values = values.copy()
    values[row, column] *= 1 + 2.0**-51
    return values


@pytest.mark.mpi
def test_another_problem_is_refused(path):
    job(path, A, B, 3)
    stored, swap = path.read_bytes(), np.r_[1, 0, 2:156]
    others = [
        (nudged(A, 155, 155), B, "another A"),
        (A[swap][:, swap], B, "another A"),
        (A, nudged(B, 100, 2), "another B"),
        (A, B[:, [1, 0, 2]], "another B"),
        (A, B[swap], "another B"),
        (A, -B, "another B"),
        (A, B[:, :2], "3 columns, not 2"),
        (A[:99, :99], B[:99], "156 rows, not 99"),
    ]
    for K, rhs, text in others:
        with pytest.raises(ValueError, match=f"run.state: .* with {text}"):
            job(path, K, rhs)
    assert path.read_bytes() == stored


@pytest.mark.mpi
def test_the_same_values_in_another_storage_are_the_same_problem(path):
    loads = B * (B.real > 0.8)
    job(path, A, sp.csr_matrix(loads), 3)
    entries = A.tocoo()
    zeros = sp.csr_matrix((np.r_[entries.data, 0, 0], (np.r_[entries.row, 0, 99], np.r_[entries.col, 99, 0])))
    assert job(path, zeros, loads, 3, layout="uneven")[0].iterations == 6
