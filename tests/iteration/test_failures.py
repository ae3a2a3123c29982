"""Each way to fail has its own reason or error, the same on all ranks."""

import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from mocks import python_pc, shell
from numpy.testing import assert_allclose
from support import COMPLEX, WORLD, PETSc, data, distribute, gather, rows_of
from truth import Truth, assert_bounded, laplacian, random_block, solve, with_phases

import distbcg
from distbcg import Reason

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

N = 110
A = with_phases(laplacian(10, 11))
B = random_block(N, 3)
LAST = WORLD.rank == WORLD.size - 1
METHODS = ["dr-bcg", "bcg", "ol-bcg", "lanczos"]
NEUMANN = sp.csr_matrix(laplacian(10, 11) - sp.diags(laplacian(10, 11) @ np.ones(N)))


def assert_failed(result, X, reason):
    assert WORLD.allgather(result.reason) == [reason] * WORLD.size
    assert not result.converged and np.isfinite(X).all()
    assert result.history.upper.shape == (result.iterations + 1, X.shape[1])
    assert not np.isnan([result.lower, result.upper]).any()


@pytest.mark.parametrize(
    "options", [{}, {"mu": 1e-3}, {"mu": None, "stop": "residual"}, {"pc": "jacobi"}], ids=str
)
@pytest.mark.parametrize(
    "matrix",
    [0.2 * sp.eye(N) - A, A - 0.2 * sp.eye(N), A - 3 * sp.eye(N)],
    ids=["mostly negative", "slightly", "very"],
)
def test_an_indefinite_matrix(matrix, options):
    result, X = solve(matrix, B, **options)
    assert_failed(result, X, Reason.INDEFINITE_MATRIX)
    assert np.isinf(result.history.upper).all() and not result.certified


@pytest.mark.parametrize("method", METHODS[1:])
def test_an_indefinite_matrix_with_the_other_methods(method):
    assert_failed(*solve(A - 3 * sp.eye(N), B, method=method), Reason.INDEFINITE_MATRIX)


@pytest.mark.parametrize(
    "options", [{}, {"mu": 1e-3}, {"mu": None, "stop": "residual"}, {"pc": "jacobi"}], ids=str
)
@pytest.mark.parametrize("rhs", [B, B[:, :1], np.ones((N, 1))], ids=["block", "column", "null vector"])
def test_a_singular_matrix_with_an_inconsistent_b(rhs, options):
    result, X = solve(NEUMANN, rhs, **options)
    assert_failed(result, X, Reason.SINGULAR)
    assert result.iterations < 3 * N


def test_a_zero_matrix():
    assert_failed(*solve(sp.diags(np.zeros(N)), B), Reason.SINGULAR)


@pytest.mark.parametrize("pc", [None, "jacobi", "sor", "gamg"])
def test_an_attached_null_space(pc):
    distributed = distribute(NEUMANN, "uneven" if pc != "gamg" else "even")
    distributed.setNullSpace(PETSc.NullSpace().create(constant=True))
    rhs = np.c_[B, B[:, 0], np.zeros(N)]
    result = distbcg.solve(distributed, rows_of(distributed, rhs), x0=rows_of(distributed, rhs), pc=pc)
    X, inverse, wide = gather(result.X), np.linalg.pinv(NEUMANN.toarray()), rhs.astype(np.clongdouble)
    assert result.converged and np.abs(X - inverse @ rhs).max() < 1e-6
    error = inverse @ (wide - wide.mean(axis=0) - NEUMANN.astype(np.longdouble) @ X).astype(complex)
    assert_bounded(result, np.sqrt(np.abs((error.conj() * (NEUMANN @ error)).sum(axis=0))))


def test_a_null_space_of_unit_vectors():
    masses = scipy.io.loadmat(data("formats/nonspd/bcsstm01.mat"))["Problem"]["A"][0, 0]
    distributed, diagonal = distribute(masses), masses.diagonal()
    vectors = [distributed.createVecLeft() for _ in range(24)]
    for vector, row in zip(vectors, np.flatnonzero(diagonal == 0), strict=True):
        vector.setArray(rows_of(distributed, np.eye(48)[row]))
    distributed.setNullSpace(PETSc.NullSpace().create(vectors=vectors))
    rhs = random_block(48, 30)
    result = distbcg.solve(distributed, rows_of(distributed, rhs))
    assert result.converged
    assert_allclose(gather(result.X), np.linalg.pinv(masses.toarray()) @ rhs, atol=1e-10)


@pytest.mark.parametrize(
    ("factors", "reason"),
    [
        (-np.ones(N), Reason.INDEFINITE_PC),
        (np.r_[np.ones(N - 9), -np.ones(9)], Reason.INDEFINITE_PC),
        (np.r_[np.ones(N - 1), np.nan], Reason.PC_FAILED),
    ],
)
def test_a_bad_preconditioner(factors, reason):
    distributed = distribute(A)
    pc = python_pc(distributed, lambda x: rows_of(distributed, factors) * x)
    result = distbcg.solve(distributed, rows_of(distributed, B), pc=pc)
    assert_failed(result, gather(result.X), reason)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("culprit", ["pc", "matrix"])
def test_nan_from_one_rank_in_mid_solve(culprit, method):
    calls = []

    def spoil(values):
        calls.append(1)
        return values * (np.nan if LAST and len(calls) > 30 else 1)

    distributed = distribute(A)
    operator = shell(distributed, spoil) if culprit == "matrix" else distributed
    pc = python_pc(distributed, spoil) if culprit == "pc" else None
    result = distbcg.solve(operator, rows_of(distributed, B), pc=pc, method=method)
    assert_failed(result, gather(result.X), Reason.PC_FAILED if pc else Reason.NON_FINITE)
    assert result.iterations > 0


def test_a_zero_pivot(petsc_options):
    petsc_options(bcg_sub_pc_type="cholesky")
    singular = sp.block_diag([laplacian(N - 2), np.ones((2, 2))])
    assert_failed(*solve(singular, B, pc="bjacobi"), Reason.PC_FAILED)


@pytest.mark.parametrize("as_shell", [False, True])
@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (sp.tril(A), "lower triangle.*--mirror"),
        (sp.triu(A), "upper triangle"),
        (A + sp.coo_matrix(([1e-3], ([N - 1], [3])), shape=A.shape), "zeroRowsColumns"),
    ],
)
def test_an_unsymmetric_matrix(matrix, words, as_shell):
    distributed = distribute(matrix, "uneven")
    with pytest.raises(ValueError, match=words):
        distbcg.solve(shell(distributed) if as_shell else distributed, rows_of(distributed, B))


@pytest.mark.skipif(not COMPLEX, reason="needs a complex PETSc")
def test_a_complex_symmetric_matrix_is_not_hermitian():
    with pytest.raises(ValueError, match="not Hermitian"):
        solve(laplacian(10, 11) * (1 + 1j), B)


def test_an_unsymmetric_preconditioner(petsc_options):
    petsc_options(bcg_pc_sor_local_forward=True)
    with pytest.raises(ValueError, match="preconditioner 'sor' is not symmetric"):
        solve(A, B, pc="sor")


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("pc", [None, "jacobi", "icc", "gamg"])
@pytest.mark.parametrize("name", ["A", "B", "x0"])
def test_nan_or_inf_in_the_input_of_one_rank(name, pc, value):
    inputs = {"A": A.tolil(), "B": B.copy(), "x0": B.copy()}
    inputs[name][-1, -1] = value
    with pytest.raises(ValueError, match=f"{name} holds NaN or Inf"):
        solve(**inputs, pc=pc)


def test_a_solution_that_overflows():
    result, X = solve(1e-100 * A, 1e300 * B)
    assert_failed(result, X, Reason.NON_FINITE)


@pytest.mark.parametrize("method", METHODS)
def test_a_monitor_on_one_rank_stops_all_at_that_iterate(method):
    monitor = (lambda progress: progress.iteration == 4) if LAST else None
    result, X = solve(A, B, monitor=monitor, method=method, mu=0.1)
    assert_failed(result, X, Reason.STOPPED)
    limited, Y = solve(A, B, max_it=4, method=method, mu=0.1)
    assert_failed(limited, Y, Reason.ITERATION_LIMIT)
    assert_allclose(X, Y, rtol=1e-12)
    assert_allclose(result.upper, limited.upper, rtol=1e-9)
    assert_bounded(result, Truth(A, B).error(X))


def test_a_stop_reaches_batches_that_have_not_begun():
    wide = random_block(N, 150)
    result, X = solve(A, wide, block_size=4, mu=0.1, monitor=lambda progress: progress.iteration == 2)
    assert_failed(result, X, Reason.STOPPED)
    assert result.column_iterations.tolist() == [2] * 64 + [0] * 86
    assert_bounded(result, Truth(A, wide).error(X))


def test_a_time_limit_that_one_rank_passes():
    def dawdle(progress):
        time.sleep(0.3 * (progress.iteration == 2))

    result, X = solve(A, B, time_limit=0.25 if LAST else 1000, monitor=dawdle)
    assert_failed(result, X, Reason.TIME_LIMIT)
    assert result.iterations <= 2


@pytest.mark.parametrize("when", [0, 3, "last"])
def test_an_exception_in_one_ranks_monitor_is_raised_on_all(when):
    when = solve(A, B)[0].iterations if when == "last" else when

    def monitor(progress):
        if LAST and progress.iteration == when:
            raise KeyError("from the monitor")

    with pytest.raises(KeyError, match="from the monitor"):
        solve(A, B, monitor=monitor)


@pytest.mark.parametrize("method", ["bcg", "ol-bcg"])
@pytest.mark.parametrize("rhs", [B[:, [0, 0]], B * [1, 0, 1], random_block(N, 80)])
def test_a_singular_gram_matrix_points_to_dr_bcg(method, rhs):
    result, X = solve(A, rhs, method=method, mu=0.1)
    assert_failed(result, X, Reason.BREAKDOWN)
    assert "dr-bcg" in str(result.reason) and np.isfinite(result.upper).all()
    assert_bounded(result, Truth(A, rhs).error(X))


def test_lanczos_stays_within_its_memory_limit():
    limit = 5 * N // WORLD.size * 3 * np.dtype(PETSc.ScalarType).itemsize
    result, X = solve(A, B, method="lanczos", mu=0.1, memory_limit=limit)
    assert_failed(result, X, Reason.MEMORY_LIMIT)
    assert "bytes per rank" in result.warnings[0]
    assert 0 < result.statistics.basis_bytes <= limit and result.iterations in (4, 5)
    assert_bounded(result, Truth(A, B).error(X))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"method": "gmres"}, ValueError),
        ({"rtol": -1}, ValueError),
        ({"rtol": np.nan}, ValueError),
        ({"rtol": "tight"}, TypeError),
        ({"max_it": 2.5}, TypeError),
        ({"mu": 0}, ValueError),
        ({"mu": "guess"}, ValueError),
        ({"mu": None}, ValueError),
        ({"delay": 0}, ValueError),
        ({"risk": 0}, ValueError),
        ({"risk": 1}, ValueError),
        ({"seed": 0.5}, TypeError),
        ({"block_size": True}, TypeError),
        ({"monitor": 3}, TypeError),
        ({"pc": "no such pc"}, ValueError),
        ({"pc": 3}, TypeError),
        ({"kernel": "vax"}, ValueError),
        ({"sigma": print}, ValueError),
        ({"method": "ol-bcg", "sigma": lambda k, R: 0 * R}, ValueError),
        ({"keep_coefficients": True, "block_size": 2}, ValueError),
        ({"tol": 1e-3}, TypeError),
        ({"x0": B[:, :2]}, ValueError),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_bad_options(options, error):
    with pytest.raises(error):
        solve(A, B, **options)


def test_bad_operands_on_one_rank_raise_on_all_and_leave_out_alone():
    distributed = distribute(A)
    good = rows_of(distributed, B).astype(PETSc.ScalarType)
    out = np.full_like(good, 7)
    for bad, error in [
        (good[:-1], ValueError),
        (good[:, :0], ValueError),
        ("B", TypeError),
        (None, TypeError),
    ]:
        with pytest.raises(error):
            distbcg.solve(distributed, bad if LAST else good, out=out)
    with pytest.raises(ValueError, match="out must not be B"):
        distbcg.solve(distributed, out, out=out)
    with pytest.raises(TypeError, match="PETSc Mat"):
        distbcg.solve("A.mtx", good)
    assert (out == 7).all()


@pytest.mark.mpi(min_size=2)
def test_ranks_that_disagree():
    distributed = distribute(A)
    good = rows_of(distributed, B)
    with pytest.raises(ValueError, match=r"rtol is .* on rank 0"):
        distbcg.solve(distributed, good, rtol=1e-3 if LAST else 1e-8)
    with pytest.raises(ValueError, match="column count"):
        distbcg.solve(distributed, good[:, :2] if LAST else good)
