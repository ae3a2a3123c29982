"""The projected guess, and PETSc's own guesses under our KSP."""

import numpy as np
import pytest
import scipy.sparse as sp
from harsh import conduction, nodes
from mocks import ksp_for, shell
from numpy.testing import assert_allclose
from support import COMPLEX, PETSc, distribute, gather, refill, rows_of
from truth import Truth, assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg.analysis import reordering

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
K = with_phases(laplacian(24, 25))
LOADS = random_block(600, 9) - 0.5


def wave(step):
    return np.sin(np.arange(600.0) ** 1.3 / 90 + step / 20 * np.cos(np.arange(600)))


def guess_of(solver, A, b, x0=None):
    """A solve of no iterations leaves it, and teaches nothing."""
    return gather(solver.solve(rows_of(A, b), x0 if x0 is None else rows_of(A, x0), max_it=0).X)


def best_in(span, matrix, b, x0=0):
    residual = b - matrix @ (x0 + 0 * b)
    return x0 + span @ np.linalg.solve(span.conj().T @ (matrix @ span), span.conj().T @ residual)


@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
@pytest.mark.parametrize("form", ["plain", "negative", "shell", "reordered"])
def test_the_guess_is_the_best_in_the_span_of_the_earlier_solutions(form, layout, monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 100)
    monkeypatch.setattr(reordering, "_WINDOW", 16)
    order = np.random.default_rng(0).permutation(600)
    matrix = {"negative": -K, "reordered": K[order][:, order]}.get(form, K)
    A, b, x0 = distribute(matrix, layout), LOADS[:, 5:7], LOADS[:, 7:]
    with distbcg.BlockCG(shell(A) if form == "shell" else A, keep_solutions=8) as solver:
        span = np.hstack([gather(solver.solve(rows_of(A, B)).X) for B in np.split(LOADS[:, :5], [1, 4], 1)])
        assert_allclose(guess_of(solver, A, b), best_in(span, matrix, b), atol=1e-9)
        assert_allclose(guess_of(solver, A, b, x0), best_in(span, matrix, b, x0), atol=1e-9)


@pytest.mark.parametrize("window", [1, 4, 16])
def test_the_window_slides_and_keeps_the_latest(window):
    B = random_block(600, 25, 1) - 0.5
    with distbcg.BlockCG(A := distribute(K), pc="amg", keep_solutions=window) as solver:
        for b in B.T:
            assert_solved(K, b[:, None], result := solver.solve(rows_of(A, b)), gather(result.X))
        truth = Truth(K, B)
        left = truth.error(guess_of(solver, A, B)) / truth.norm
    assert (left[-(window - window // 4) :] < 1e-7).all() and (left[: -window - 1] > 0.1).all()


def test_a_smooth_sequence_takes_far_fewer_iterations():
    counts = {}
    for window in (0, 16):
        with distbcg.BlockCG(A := distribute(K, "uneven"), pc="amg", keep_solutions=window) as solver:
            x = np.zeros(A.getLocalSize()[0], PETSc.ScalarType)
            results = [solver.solve(rows_of(A, wave(step)), x, x) for step in range(30)]
        assert_solved(K, wave(29)[:, None], results[-1], gather(results[-1].X))
        counts[window] = np.mean([result.iterations for result in results[15:]])
    assert counts[16] < counts[0] / 2.5


def test_the_basis_follows_new_values_of_a():
    other = sp.csr_matrix(K + sp.diags(np.arange(600) / 100))
    with distbcg.BlockCG(A := distribute(K), pc="amg", keep_solutions=4) as solver:
        span = gather(solver.solve(rows_of(A, LOADS[:, :3])).X)
        refill(A, other)
        assert_allclose(guess_of(solver, A, LOADS), best_in(span, other, LOADS), atol=1e-9)
        assert_solved(other, LOADS, result := solver.solve(rows_of(A, LOADS)), gather(result.X))


@pytest.mark.skipif(COMPLEX, reason="a real problem")
@pytest.mark.parametrize("kind", ["floating", "penalty", "one-sided"])
def test_boundary_conditions(kind):
    matrix, free = conduction(np.ones((24, 24))), nodes(24)[1]
    if kind != "floating":
        fixed = sp.diags(1.0 * ~free)
        matrix = matrix + 1e30 * fixed if kind == "penalty" else sp.diags(1.0 * free) @ matrix + fixed
    X = random_block(625, 3)
    X -= X.mean(axis=0)
    with distbcg.BlockCG(A := distribute(matrix, "uneven"), pc="amg", rtol=1e-11, keep_solutions=4) as solver:
        solver.solve(rows_of(A, matrix @ X))
        result = solver.solve(rows_of(A, matrix @ X @ [1, -2, 3]), rtol=1e-8)
    assert result.converged and result.iterations == 0
    assert_allclose(gather(result.X)[:, 0], X @ [1, -2, 3], atol=1e-8)


def test_zero_repeated_and_huge_columns_do_no_harm():
    with distbcg.BlockCG(A := distribute(K), pc="jacobi", keep_solutions=3) as solver:
        for j, size in [(0, 0), (0, 1), (0, 1), (1, 1e200), (2, 1e-200), (0, 0), (3, 1), (1, 1e-100)]:
            result = solver.solve(rows_of(A, size * LOADS[:, j]))
            assert result.converged
            assert_allclose(K @ (gather(result.X)[:, 0] / (size or 1)), bool(size) * LOADS[:, j], atol=1e-6)


def test_a_guess_for_a_b_whose_type_differs_between_ranks():
    B = np.round(8 * LOADS[:, :2].real)
    with distbcg.BlockCG(A := distribute(K), pc="amg") as solver:
        mine = rows_of(A, B).astype(np.float32 if A.getComm().rank % 2 else float)
        result = solver.solve(mine, x0=rows_of(A, LOADS[:, 2:4]))
    assert_solved(K, B, result, gather(result.X))


@pytest.mark.parametrize("value", [-1, 2.5, "all"])
def test_a_bad_window_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="keep_solutions must be an integer"):
        distbcg.BlockCG(distribute(K), keep_solutions=value)


@pytest.mark.skipif(COMPLEX, reason="PETSc's guesses take A for symmetric")
@pytest.mark.parametrize("aid", ["-bcg_keep_solutions 16", "-ksp_guess_type fischer", "-ksp_guess_type pod"])
@pytest.mark.parametrize("kind", ["OURS", "distbcg"])
def test_under_a_ksp(kind, aid):
    distbcg.register()
    A, counts = distribute(K), []
    with ksp_for(A, f"-ksp_type {kind} -pc_type distbcg -ksp_rtol 1e-8 {aid}") as ksp:
        x, b = A.createVecs()
        for step in range(8):
            b.setArray(rows_of(A, wave(step)))
            ksp.solve(b, x)
            assert_solved(K, wave(step)[:, None], ksp.getPythonContext().result, gather(x))
            counts.append(ksp.getIterationNumber())
    assert counts[-1] < counts[0] / 2 + 1
