"""High contrasts: a slice of the campaign, breakdowns by rounding, and what a failed solve leaves in X."""

import numpy as np
import pytest
import scipy.sparse as sp
from campaign import PCS, Trial
from exact import Exact
from harsh import FAMILIES
from mocks import python_pc, shell
from support import WORLD, PETSc, distribute, gather, rows_of
from truth import Truth, assert_bounded, assert_solved, laplacian, matrix, random_block, solve

import distbcg
from distbcg import Reason
from distbcg.preconditioners.by_name import create_pc

mpi = pytest.mark.mpi
SLOW = pytest.mark.slow
AVAILABLE = [pc for pc in PCS if pc != "hypre" or PETSc.Sys.hasExternalPackage("hypre")]


def assert_trustworthy(outcome):
    assert not (outcome.false or outcome.outside or outcome.worse or outcome.gave_up), outcome


@pytest.mark.parametrize("number", [*range(20, 30), *(pytest.param(n, marks=SLOW) for n in range(80, 90))])
def test_a_slice_of_the_campaign(number):
    trial = Trial(number)
    for pc in AVAILABLE:
        assert_trustworthy(trial.run(pc))


@mpi(min_size=2)
@pytest.mark.parametrize("number", range(130, 140))
def test_a_slice_across_ranks(number):
    trial = Trial(number)
    for pc in ("gamg", "old factor", "amg", "amg, pseudo-block", "one reduction"):
        outcome = trial.run(pc)
        if outcome.gave_up and (pc, outcome.reason) == ("gamg", "INDEFINITE_PC"):
            # Some releases build such a GAMG. Then to stop is right, whatever KSPCG's iterate is worth.
            assert trial.lowest_eigenvalue_of(pc) < -0.1
            outcome = outcome._replace(gave_up=False)
        assert_trustworthy(outcome)


@mpi
@pytest.mark.parametrize("family", ["channels", "ties", "weak links"])
def test_a_block_that_rounding_breaks_is_finished_by_columns(family):
    """Under the factor of a nearby matrix all but a few directions converge in one step, and leave noise."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        problem = FAMILIES[family](rng, 1e10)
        A, exact = distribute(problem.A), Exact(problem.A)
        B = problem.A @ rng.standard_normal((A.getSize()[0], 8))
        pc = create_pc(distribute(problem.earlier), "cholesky", "old_")
        result = distbcg.solve(A, rows_of(A, B), pc=pc, rtol=1e-6)
        error = exact.error(B, gather(result.X))
        assert result.converged and result.iterations < 200 and result.statistics.groups == 1
        assert (error <= 1e-6 * exact.error(B, 0 * B)).all()
        assert result.history.upper.shape == (result.iterations + 1, 8)
        assert_bounded(result, error)


@pytest.mark.parametrize("name", ["poisson", "bcsstk03", "nos1"])
def test_dependent_columns_cost_no_iterations(name):
    A = matrix(name)
    b = random_block(A.shape[0], 6)
    B = np.c_[b[:, :2], b[:, 0], 0 * b[:, 0], A @ b[:, 1], 1e12 * b[:, 1]]
    result, X = solve(A, B)
    assert_solved(A, B, result, X)
    assert result.iterations <= 1.1 * solve(A, b)[0].iterations


A = laplacian(10, 11)
B = random_block(110, 2)


@mpi
@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("kind", ["singular", "indefinite"])
def test_a_failed_solve_is_no_worse_than_its_guess(kind, in_place):
    K = A - sp.diags(A @ np.ones(110)) if kind == "singular" else A - 0.16 * sp.eye(110)
    operator, guess = shell(distribute(K, "uneven")), 0.01 * random_block(110, 2, seed=1)
    x0 = distbcg.solve(operator, rows_of(operator, B), rows_of(operator, guess), max_it=0).X
    result = distbcg.solve(operator, rows_of(operator, B), x0, out=x0 if in_place else None)
    residuals = [np.linalg.norm(B - K @ X, axis=0) for X in (gather(result.X), guess)]
    assert result.reason is (Reason.SINGULAR if kind == "singular" else Reason.INDEFINITE_MATRIX)
    assert (residuals[0] <= residuals[1]).all()
    assert result.residual == pytest.approx(residuals[0])


@mpi
def test_an_iterate_that_passed_survives_a_later_failure():
    """Once the columns pass, one product is wrong and sends X far off. Then the preconditioner fails."""
    passed, operator = [], distribute(A)

    def monitor(progress):
        if passed or (progress.iteration > 5 and (progress.upper <= progress.tolerance).all()):
            passed.append(truth.error(gather(progress.X)))

    liar = shell(operator, lambda values: values * (1e-5 if len(passed) == 1 else 1))
    pc = python_pc(operator, lambda x: x * (np.nan if len(passed) > 2 else 1))
    truth = Truth(A, B)
    result = distbcg.solve(liar, rows_of(operator, B), pc=pc, rtol=1e-2, risk=1e-12, monitor=monitor)
    assert (passed[2] > truth.norm).all()
    assert WORLD.allgather(result.reason) == [Reason.PC_FAILED] * WORLD.size
    assert (truth.error(gather(result.X)) <= 1e-2 * truth.norm).all()
