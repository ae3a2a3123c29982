"""Columns side by side under multigrid: against NumPy's CG on each column, the truth, and their handover."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import WORLD, distribute, gather, rows_of
from truth import Truth, assert_bounded, assert_solved, laplacian, matrix, random_block, solve, traced

import distbcg
from distbcg import Reason
from distbcg.blocks import kernels
from distbcg.iteration import plan

pytestmark = pytest.mark.mpi
A = laplacian(13, 12, 14)
N = A.shape[0]
B = random_block(N, 7) - 0.5


@pytest.fixture(autouse=True)
def _as_on_a_large_matrix(monkeypatch):
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)


def went_apart(result):
    return "side by side" in result.statistics.pc_application


@pytest.mark.parametrize("kernel", kernels.LANES)
@pytest.mark.parametrize("m", [5, 16, 40])
def test_each_column_takes_the_steps_of_its_own_cg(m, kernel):
    rhs, options = random_block(N, m) - 0.5, {"pc": "amg", "max_it": 4, "mu": 0.1}
    result, X = solve(A, rhs, "uneven", kernel=kernel, **options)
    oracle, Y = solve(A, rhs[:, [0, -1]], "uneven", kernel="numpy", block_size=1, **options)
    assert went_apart(result)
    assert_allclose(X[:, [0, -1]], Y, atol=1e-6)
    for name in ("lower", "upper", "residual"):
        assert_allclose(getattr(result.history, name)[:, [0, -1]], getattr(oracle.history, name), rtol=1e-3)


@pytest.mark.parametrize("m", [8, 16])
def test_every_iterate_is_within_its_bounds(m):
    result, truth, errors = traced(A, random_block(N, m), pc="amg")
    assert result.converged and went_apart(result) and result.risk == 1e-4
    assert (errors[-1] <= 1e-8 * truth.norm).all()
    assert (result.history.lower <= errors * (1 + 1e-4)).all() and (errors <= result.history.upper).all()


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_wide_blocks_at_any_scale_with_equal_columns_and_a_guess(size):
    D = sp.diags(np.sqrt(size) * np.logspace(-5, 5, N))
    K, rhs = D @ A @ D, D @ random_block(N, 70) * np.logspace(-40, 40, 70)
    rhs[:, 4] = rhs[:, 2]
    result, X = solve(K, rhs, x0=rhs / K.diagonal()[:, None], pc="amg")
    assert_solved(K, rhs, result, X)
    assert went_apart(result) or size != 1


@pytest.mark.parametrize("penalty", [False, True])
def test_prescribed_rows(penalty):
    is_held = np.arange(N) % 13 == 0
    K = A + sp.diags(1e30 * is_held) if penalty else sp.diags(1.0 * ~is_held) @ A + sp.diags(1.0 * is_held)
    rhs = B * np.where(is_held & penalty, 1e30, 1)[:, None]
    result, X = solve(K, rhs, pc="amg")
    assert result.converged and went_apart(result)
    assert_allclose(X, Truth(K, rhs).X.astype(float), atol=1e-7)


@pytest.mark.parametrize("rtol", [1e-13, 0])
def test_directions_in_single_precision_cost_no_accuracy(rtol):
    result, X = solve(A, B, pc="amg", rtol=rtol)
    error, truth = Truth(A, B).error(X), Truth(A, B)
    assert result.reason is (Reason.CONVERGED if rtol else Reason.ATTAINABLE_ACCURACY)
    assert (error <= 1e-13 * truth.norm).all()
    assert_bounded(result, error)


def test_a_stop_in_the_middle_of_a_step_leaves_true_bounds():
    result, X = solve(A, B, pc="amg", monitor=lambda progress: progress.iteration == 3)
    assert (result.reason, result.iterations) == (Reason.STOPPED, 3) and went_apart(result)
    assert_bounded(result, Truth(A, B).error(X))
    assert (result.upper < 10 * result.lower).all()


def test_a_mu_that_is_too_large_is_disproved():
    result, X = solve(A, B, pc="amg", mu=0.95)
    assert_solved(A, B, result, X)
    assert result.mu < 0.95 and result.warnings


def test_a_kept_solver_leaves_nothing_of_one_solve_in_the_next():
    operator, options = distribute(A, "uneven"), {"pc": "amg", "stop": "residual"}
    with distbcg.BlockCG(operator, **options) as solver:
        for m in (9, 6, 20, 9):
            rhs = rows_of(operator, random_block(N, m))
            assert (solver.solve(rhs).array == distbcg.solve(operator, rhs, **options).array).all()


def test_slow_columns_are_coupled_and_the_next_solve_starts_so():
    K, rhs = matrix("bcsstk14"), random_block(1806, 8)
    operator = distribute(K)

    def twice(**options):
        with distbcg.BlockCG(operator, pc="amg", **options) as solver:
            return [solver.solve(rows_of(operator, rhs)) for _ in range(2)]

    (first, second), coupled = twice(), [result.iterations for result in twice(block_size=8)]
    assert_solved(K, rhs, first, gather(first.X))
    assert not went_apart(first) and coupled[0] < first.iterations <= coupled[0] + 20
    assert second.iterations == coupled[1]


@pytest.mark.parametrize("case", ["zero column", "diagonal matrix", "empty rank", "asked for a block"])
def test_what_does_not_suit_goes_by_blocks(case):
    K, rhs = sp.diags(np.linspace(1, 9, N)) if case == "diagonal matrix" else A, B.copy()
    rhs[:, 2] *= case != "zero column"
    options = {"block_size": 7} if case == "asked for a block" else {}
    result, X = solve(K, rhs, "empty" if case == "empty rank" else "even", pc="amg", **options)
    assert_solved(K, rhs, result, X)
    if case != "diagonal matrix":
        assert went_apart(result) == (case == "empty rank" and WORLD.size == 1)


@pytest.mark.parametrize("m", [41, 50, 70, 90])
def test_a_block_of_any_width_passes_the_check_at_exit(m):
    """Some panels are wider than the padded rows of their block."""
    K, rhs = laplacian(24, 25), random_block(600, m)
    assert_solved(K, rhs, *solve(K, rhs, pc="amg", block_size=m))


@pytest.mark.parametrize("kernel", kernels.LANES)
@pytest.mark.parametrize(("node", "m"), [(2, 8), (3, 5), (3, 20), (3, 39)])
def test_rows_that_share_a_pattern(node, m, kernel):
    """As the unknowns of a mesh node do. The product takes them together."""
    K = sp.kron(laplacian(9, 8, 7), np.eye(node) + 0.01 / np.add.outer(*2 * [np.arange(1, node + 1)]), "csr")
    rhs, operator = random_block(K.shape[0], m) - 0.5, distribute(K, "uneven", block=node)
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="amg", stop="residual", kernel=kernel)
    X = gather(result.X)
    assert result.converged and (went_apart(result) or (kernel, m) == ("portable", 39))
    assert_allclose(result.residual, Truth(K, rhs).residual(X), rtol=1e-6)
    assert_bounded(result, error := Truth(K, rhs).error(X))
    assert (result.lower > 0.8 * error).all()
