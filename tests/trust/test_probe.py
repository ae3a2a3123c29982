"""The probe keeps its stated risk, is paid for once, and its μ never passes for a proof."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from exact import Exact
from harsh import FAMILIES
from mocks import python_pc, shell
from numpy.testing import assert_allclose, assert_array_equal
from planted import KINDS, plant
from support import MPI, WORLD, PETSc, distribute, gather, rows_of
from truth import Truth, assert_bounded, assert_solved, laplacian, matrix, random_block, solve, with_phases

import distbcg

mpi = pytest.mark.mpi
A = with_phases(laplacian(14, 15))
B = random_block(210, 3)


@pytest.mark.parametrize("m", [1, 5])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_misses_are_as_rare_as_stated(kind, m):
    planted = plant(kind, m)
    assert planted.solve(probe=False).mu > planted.lowest
    assert planted.miss_rate(0.2, range(100)) <= 0.2


@mpi
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_risk_finds_a_planted_eigenvalue(kind):
    planted = plant(kind, 2)
    result = planted.solve()
    assert result.converged and result.mu < planted.lowest and result.risk == 1e-4 and not result.warnings


@mpi
@pytest.mark.builds
def test_results_follow_the_seed_and_not_the_ranks():
    options = {"pc": "jacobi", "rtol": 1e-3, "block_size": 1}
    rhs = B[:, [0, 0]]
    first, X = solve(A, rhs, "uneven", seed=5, **options)
    assert_array_equal(solve(A, rhs, "uneven", seed=5, **options)[1], X)
    alone = distbcg.solve(distribute(A, comm=MPI.COMM_SELF), rhs, seed=5, **options)
    assert_array_equal(alone.column_iterations, first.column_iterations)
    assert_allclose(gather(alone.X), X, rtol=1e-10)
    # Equal columns in two groups differ only by their probes.
    assert not np.allclose(X[:, 0], X[:, 1], rtol=1e-10)
    assert not np.allclose(solve(A, rhs, "uneven", seed=6, **options)[1], X, rtol=1e-10)


@mpi
def test_a_smaller_risk_costs_iterations(petsc_options):
    bold, timid = (solve(A, B, rtol=0.1, risk=risk)[0] for risk in (0.1, 1e-9))
    assert (bold.risk, timid.risk) == (0.1, 1e-9) and bold.iterations < timid.iterations
    petsc_options(bcg_risk=0.1, bcg_seed=0)
    assert solve(A, B, rtol=0.1, seed=3)[0].iterations == bold.iterations


@mpi
@pytest.mark.builds
@pytest.mark.parametrize("pc", [None, "jacobi", "icc"])
def test_an_estimate_that_is_passed_back_stays_one(pc):
    first, _ = solve(A, B, pc=pc, risk=1e-3)
    for mu in (first.mu, copy.deepcopy(first.mu), pickle.loads(pickle.dumps(first.mu))):
        result, X = solve(A, B, pc=pc, mu=mu)
        assert (result.mu_source, result.certified, result.risk) == ("estimate", False, 1e-3)
        assert result.mu == first.mu and not result.statistics.probe
        assert_solved(A, B, result, X)
    assert solve(A, B, pc=pc, mu=float(first.mu))[0].risk == 0


@mpi
def test_an_estimate_for_other_values_or_without_a_guard_is_probed_again():
    guarded, unguarded = (solve(A, B, probe=probe)[0].mu for probe in (True, False))
    for operator, options in [
        (A, {"mu": unguarded}),
        (A / 2, {"mu": guarded}),
        (A, {"mu": guarded, "pc": "sor"}),
    ]:
        result, _ = solve(operator, B, **options)
        assert result.statistics.probe and (result.certified, result.risk) == (False, 1e-4)


@mpi
def test_an_inherited_estimate_can_be_disproved():
    planted = plant("far below", 1)
    wrong = next(r.mu for seed in range(99) if (r := planted.solve(risk=0.9, seed=seed)).mu > planted.lowest)
    result = planted._replace(B=random_block(225, 1)).solve(mu=wrong, rtol=1e-6)
    assert result.converged and result.mu < planted.lowest and "disproved" in result.warnings[0]


@mpi
@pytest.mark.parametrize("pc", [None, "gamg"])
def test_a_solve_that_learned_nothing_has_no_mu(pc):
    with distbcg.BlockCG(operator := distribute(A), pc=pc) as solver:
        result = solver.solve(rows_of(operator, 0 * B))
        assert result.converged and result.mu is None and not (result.certified or result.warnings)
        assert solver.solve(rows_of(operator, B)).statistics.probe


@mpi
@pytest.mark.parametrize("options", [{"stop": "residual"}, {"probe": False}, {"max_it": 3}], ids=str)
def test_an_unguarded_upper_bound_says_so(options):
    result, _ = solve(A, B, **options)
    assert result.risk == 1 and "upper may be too small" in result.warnings[0]


@mpi
def test_the_monitor_learns_when_mu_has_settled():
    risks = []
    solve(A, B, monitor=lambda progress: risks.append(progress.risk))
    assert risks[0] == 1 and risks[-3] == 1e-4 and risks == sorted(risks, reverse=True)


@mpi
def test_later_batches_inherit_mu():
    rhs = random_block(210, 70)
    result, X = solve(A, rhs, block_size=4, rtol=0.3)
    assert_solved(A, rhs, result, X, 0.3)
    assert (
        result.risk == 1e-4 and result.column_iterations[64:].max() < result.column_iterations[:64].min() / 2
    )


@mpi
def test_a_solver_keeps_mu_while_a_and_m_stay():
    operator, weight = distribute(A), np.ones(210)
    pc = python_pc(operator, lambda x: rows_of(operator, weight) * x)

    with distbcg.BlockCG(operator, pc=pc, rtol=0.1) as solver:

        def probes():
            result = solver.solve(rows_of(operator, B))
            assert result.converged and result.risk == 1e-4
            return result.statistics.probe

        assert [probes(), probes()] == [True, False]
        weight[-1] = 1e-6
        assert [probes(), probes()] == [True, False]
        operator.shift(1)
        assert [probes(), probes()] == [True, False]


@mpi
def test_a_ksp_keeps_mu_unless_less_risk_is_asked(petsc_options):
    operator, ksp = distribute(A), PETSc.KSP()
    ksp.createPython(distbcg.KSP()).setOperators(operator)
    x, b = operator.createVecs()
    b.set(1)
    probed = []
    for risk in (1e-3, 1e-3, 1e-2, 1e-6, 1e-3):
        petsc_options(bcg_risk=risk)
        ksp.solve(b, x)
        probed.append((ksp.getPythonContext().result.statistics.probe, ksp.getPythonContext().result.risk))
    ksp.destroy()
    assert probed == [(True, 1e-3), (False, 1e-3), (False, 1e-3), (True, 1e-6), (False, 1e-6)]


@mpi
@pytest.mark.builds
@pytest.mark.parametrize(("pc", "as_shell"), [(None, False), ("jacobi", False), ("sor", False), (None, True)])
def test_a_guess_that_passes_for_any_mu_stops_at_once(pc, as_shell):
    truth, operator = Truth(A, B), distribute(A, "uneven")
    guess = rows_of(operator, truth.X.astype(PETSc.ScalarType))
    result = distbcg.solve(
        shell(operator) if as_shell else operator, rows_of(operator, B), guess, pc=pc, rtol=1e-3
    )
    assert (result.converged, result.iterations, result.warnings) == (True, 0, ())
    assert result.mu < 1e-12
    assert_bounded(result, truth.error(gather(result.X)))


@mpi
def test_a_small_residual_does_not_pass_on_a_badly_scaled_matrix():
    K = sp.block_diag([1e24 * laplacian(30), laplacian(30)])
    rhs = np.r_[np.full(30, 1e16), np.ones(30)][:, None]
    result, X = solve(K, rhs, rtol=1e-6, max_it=200)
    exact = Exact(K)
    assert not result.converged or exact.error(rhs, X) <= 1e-6 * exact.error(rhs, 0 * X)


def test_short_runs_from_the_last_iterate_converge():
    K, rhs = matrix("bcsstk14"), random_block(1806, 1)
    result, X = solve(K, rhs, pc="jacobi", max_it=300)
    assert not result.converged
    for _ in range(3):
        result, X = solve(K, rhs, x0=X, pc="jacobi", max_it=300)
    assert_solved(K, rhs, result, X)


@mpi
def test_a_null_space_does_not_blind_the_probe():
    problem = FAMILIES["pure neumann"](np.random.default_rng(1), 1e8)
    operator, exact = distribute(problem.A), Exact(problem.A, floating=True)
    operator.setNullSpace(PETSc.NullSpace().create(constant=True))
    rhs = problem.points[:, :1] - 0.5
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="jacobi", rtol=1e-2)
    error = exact.error(rhs, gather(result.X))
    assert result.converged and error <= 1e-2 * exact.error(rhs, 0 * rhs)
    assert_bounded(result, error)
    assert WORLD.allgather(result.risk) == [1e-4] * WORLD.size
