"""DR-BCG with one reduction: against the form with two, and against the truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import python_pc
from numpy.testing import assert_allclose
from support import WORLD, PETSc, distribute, gather, rows_of
from truth import (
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
from distbcg._base.database import temporary_options
from distbcg.iteration import plan, reduction_count

mpi, builds = pytest.mark.mpi, pytest.mark.builds
N = 210
A = with_phases(sp.csr_matrix(laplacian(14, 15) + sp.diags(np.linspace(0, 0.3, N))))
B = random_block(N, 6)


@mpi
@builds
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("empty", {}),
        ("uneven", {"pc": "jacobi", "block_size": 1}),
        ("uneven", {"pc": "sor", "block_size": 4}),
        ("even", {"pc": "jacobi", "product": "petsc", "block_size": 3, "stop": "residual"}),
        ("even", {"kernel": "numpy"}),
    ],
    ids=str,
)
def test_it_takes_the_steps_of_the_form_with_two(layout, options):
    (one, X), (two, Y) = (solve(A, B, layout, max_it=9, reductions=count, **options) for count in (1, 2))
    assert one.statistics.one_reduction and not two.statistics.one_reduction
    assert two.statistics.reduction_count - one.statistics.reduction_count >= 2
    assert_allclose(X, Y, rtol=1e-9)
    for name in ("lower", "upper", "residual"):
        assert_allclose(getattr(one.history, name), getattr(two.history, name), rtol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "bcsstk03", "nos1", "494_bus", "nos7", "bcsstk14"])
@pytest.mark.parametrize("m", [1, 8])
def test_it_takes_at_most_a_twentieth_more_iterations(name, m):
    K = matrix(name)
    rhs = random_block(K.shape[0], m)
    (one, X), (two, _) = (solve(K, rhs, pc="jacobi", reductions=count) for count in (1, 2))
    assert_solved(K, rhs, one, X)
    assert one.iterations <= np.ceil(1.05 * two.iterations)


@mpi
@builds
@pytest.mark.parametrize(("pc", "layout"), [(None, "empty"), ("sor", "uneven")])
def test_a_hard_block_falls_back_and_is_solved(pc, layout):
    b, lowest = B[:, 0], np.linalg.eigh(A.toarray())[1][:, 0]
    hard = np.c_[b, 0 * b, b, A @ b, 1e12 * B[:, 1], b + 1e-10 * B[:, 2], lowest]
    result, X = solve(A, hard, layout, pc=pc, reductions=1)
    assert result.statistics.qr_fallbacks > 0 and not X[:, 1].any()
    assert_solved(A, hard, result, X)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (5, 4), (40, 25)])
def test_a_block_that_exhausts_the_space(n, m):
    tiny, rhs = laplacian(n) * 0.3, random_block(n, m)
    assert_solved(tiny, rhs, *solve(tiny, rhs, block_size=m, reductions=1))


@mpi
@pytest.mark.parametrize("factor", [0.9, 1.01])
def test_every_iterate_is_within_its_bounds_while_groups_retire_or_disprove_mu(factor):
    rhs, mu = np.c_[B, A @ np.linalg.eigh(A.toarray())[1][:, -2:]], factor * smallest_eigenvalue(A)
    result, _, errors = traced(A, rhs, mu=mu, block_size=2, rtol=1e-6, reductions=1)
    assert result.converged and result.certified == (factor < 1)
    assert len(set(result.column_iterations)) > 1
    assert (result.history.lower <= errors * (1 + 1e-6)).all()
    assert (errors <= result.history.upper * (1 + 1e-6)).all()


@mpi
@pytest.mark.parametrize("block_size", [2, 6])
def test_a_stop_takes_back_the_step_that_ran_behind_its_vote(block_size):
    def monitor(progress):
        return progress.iteration == 5 and WORLD.rank == WORLD.size - 1

    options = {"pc": "jacobi", "mu": 0.01, "block_size": block_size, "reductions": 1}
    (stopped, X), (limited, Y) = solve(A, B, monitor=monitor, **options), solve(A, B, max_it=5, **options)
    assert (stopped.reason, stopped.iterations) == (Reason.STOPPED, 5)
    assert_allclose(X, Y, rtol=1e-12)
    assert_allclose(stopped.upper, limited.upper, rtol=1e-8)
    assert_bounded(stopped, Truth(A, B).error(X))


@mpi
def test_a_preconditioner_that_fails_leaves_the_last_iterate():
    operator, seen = distribute(A), []
    pc = python_pc(operator, lambda x: x * (np.nan if len(seen) > 4 else 1))
    result = distbcg.solve(
        operator, rows_of(operator, B), pc=pc, monitor=lambda p: seen.append(gather(p.X)), reductions=1
    )
    assert (result.reason, result.iterations) == (Reason.PC_FAILED, len(seen) - 1)
    assert_allclose(gather(result.X), seen[-1], rtol=1e-12)


@mpi
def test_an_indefinite_matrix_is_reported():
    result, _ = solve(A - 0.5 * sp.eye(N), B[:, :2], reductions=1)
    assert result.reason is Reason.INDEFINITE_MATRIX


@mpi
def test_columns_under_multigrid_are_coupled(monkeypatch):
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    K, rhs = laplacian(30, 31), random_block(930, 8)
    result, X = solve(K, rhs, pc="amg", reductions=1)
    assert result.statistics.one_reduction and "side by side" not in result.statistics.pc_application
    assert_solved(K, rhs, result, X)


@mpi
def test_the_option_is_checked_and_read_from_the_database():
    for options in ({"reductions": 3}, {"reductions": "one"}, {"reductions": 1, "method": "bcg"}):
        with pytest.raises(ValueError, match="reductions"):
            solve(A, B, **options)
    with pytest.raises(TypeError, match="reductions"):
        solve(A, B, reductions=True)
    with temporary_options("bcg_", {"reductions": "1"}):
        assert solve(A, B, max_it=1)[0].statistics.one_reduction


@pytest.mark.mpi(min_size=2)
@pytest.mark.skipif(PETSc.ScalarType != np.float64, reason="needs the compiled kernels")
def test_auto_takes_one_only_where_the_network_is_slow(monkeypatch):
    def takes_one(**options):
        return solve(A, B, "empty", max_it=1, **options)[0].statistics.one_reduction

    assert not takes_one()
    monkeypatch.setattr(reduction_count, "LATENCY", 1e-3)
    assert takes_one() and takes_one(pc="sor")
    assert not any([takes_one(reductions=2), takes_one(method="bcg"), takes_one(pc="amg")])


def test_auto_keeps_two_up_to_32_ranks():
    assert not any(
        reduction_count.pays(ranks, 1, width, width) for ranks in range(1, 33) for width in range(1, 65)
    )
    assert reduction_count.pays(1024, 5000, 1, 1) and not reduction_count.pays(1024, 50_000, 1, 1)


@pytest.mark.mpi
@pytest.mark.builds
@pytest.mark.parametrize("reductions", [1, 2])
@pytest.mark.parametrize("layout", ["uneven", "empty"])
@pytest.mark.parametrize("last", [1, 3])
def test_residual_norms_are_true_whether_or_not_jacobi_is_uniform(last, layout, reductions):
    """One row on one rank decides whether Φ gives them."""
    K = with_phases(laplacian(14, 15)).tolil()
    K[209, 209] *= last
    K, rhs, true = K.tocsr(), random_block(210, 3)[:, [0, 1, 1, 2]] * [1, 1e-9, 1, 0], []

    def monitor(progress):
        true.append(np.linalg.norm(rhs - K @ gather(progress.X), axis=0))

    result = solve(K, rhs, layout, pc="jacobi", reductions=reductions, max_it=9, monitor=monitor)[0]
    assert_allclose(result.history.residual, true, rtol=1e-9)
