"""The last step from the true residual: against the truth, and against the regular step that it replaces."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mocks import python_pc
from numpy.testing import assert_allclose
from support import COMPLEX, MPI, WORLD, distribute, gather, rows_of
from truth import Truth, assert_bounded, laplacian, random_block, solve, traced, with_phases

import distbcg
from distbcg import Reason
from distbcg.blocks import kernels
from distbcg.iteration import plan
from distbcg.preconditioners.by_name import create_pc
from distbcg.trust.last_step import LastStep

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
A = with_phases(laplacian(11, 12, 10))
N = A.shape[0]
# By columns, and side by side where the kernels are compiled.
CASES = pytest.mark.parametrize(("pc", "m"), [("amg", 3), ("amg", 8)][: 2 - COMPLEX])


@pytest.fixture(autouse=True)
def outcomes(monkeypatch):
    """Whether each attempt has succeeded."""
    seen, verify = [], LastStep._verify

    def recording(self, *arguments):
        seen.append((verified := verify(self, *arguments)) is not None)
        return verified

    monkeypatch.setattr(LastStep, "_verify", recording)
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    if COMPLEX:  # it would need a copy of A
        monkeypatch.setattr(distbcg.trust.residual.LinearProblem, "is_precise", True)
    return seen


def forecast(monkeypatch, answer):
    monkeypatch.setattr(LastStep, "is_promising", lambda *_: answer)


@CASES
@pytest.mark.parametrize("options", [{"stop": "residual"}, {"mu": 0.02}, {"stop": "residual", "mu": None}])
def test_it_ends_where_a_regular_step_would_and_with_like_bounds(pc, m, options, outcomes, monkeypatch):
    B = random_block(N, m)
    forecast(monkeypatch, False)
    regular, Y = solve(A, B, "uneven", pc=pc, **options)
    forecast(monkeypatch, True)
    result, X = solve(A, B, "uneven", pc=pc, **options)
    assert outcomes == [False] * (regular.iterations - 1) + [True]
    assert result.converged and result.iterations == regular.iterations
    assert_allclose(X, Y, atol=1e-12)
    assert_bounded(result, Truth(A, B).error(X))
    for name, rtol in (("lower", 0.1), ("upper", 0.15), ("residual", 1e-4)):
        assert_allclose(getattr(result.history, name), getattr(regular.history, name), rtol=rtol)


@CASES
@pytest.mark.parametrize("delay", [1, 2, "adaptive"])
def test_the_monitor_sees_every_iterate_and_the_history_holds(pc, m, delay, outcomes, monkeypatch):
    forecast(monkeypatch, True)
    result, truth, errors = traced(A, random_block(N, m), pc=pc, mu=0.02, delay=delay)
    assert outcomes[-1] and len(errors) == result.iterations + 1
    assert (errors[-1] <= 1e-8 * truth.norm).all()
    assert (result.history.lower <= errors * (1 + 1e-4)).all() and (errors <= result.history.upper).all()


@CASES
def test_a_stop_at_the_iterate_before_is_obeyed(pc, m, monkeypatch):
    forecast(monkeypatch, True)
    B, options = random_block(N, m), {"pc": pc, "stop": "residual"}
    last = solve(A, B, **options)[0].iterations - 1
    result, X = solve(A, B, monitor=lambda now: now.iteration == last and WORLD.rank == 0, **options)
    assert (result.reason, result.iterations) == (Reason.STOPPED, last)
    assert_bounded(result, Truth(A, B).error(X))


@pytest.mark.parametrize("layout", ["uneven", "empty"])
@pytest.mark.parametrize(("name", "reductions"), [("gamg", 2), ("gamg", 1), ("cholesky", 2)])
def test_a_column_needs_one_application_more_than_it_has_steps(name, reductions, layout, outcomes):
    K, B = laplacian(11, 12, 10), random_block(N, 4)
    operator, count = distribute(K, layout), [0]
    inner, (x, y) = create_pc(operator, name, ""), operator.createVecs()

    def counted(values):
        count[0] += 1
        x.setArray(values)
        inner.apply(x, y)
        return y.array_r

    pc, options = python_pc(operator, counted), {"stop": "residual", "reductions": reductions}
    result = distbcg.solve(operator, rows_of(operator, B), pc=pc, **options)
    assert result.converged and outcomes[-1]
    assert count[0] == 2 + 4 * (result.iterations + 1)  # two are the test of symmetry
    assert_bounded(result, Truth(K, B).error(gather(result.X)))


@pytest.mark.parametrize("kernel", [] if COMPLEX else kernels.LANES)
@pytest.mark.parametrize("m", [4, 5, 16, 33])
@pytest.mark.parametrize("rows", ["one-sided", "penalty", "scaled"])
def test_constrained_rows_and_far_scales(rows, m, kernel, outcomes, monkeypatch):
    forecast(monkeypatch, True)
    is_held, B = np.arange(N) % 13 == 0, random_block(N, m) * np.logspace(-60, 60, m)
    if rows == "one-sided":
        K = sp.diags(1.0 * ~is_held) @ A + sp.diags(1.0 * is_held)
    elif rows == "penalty":
        K, B = A + sp.diags(1e20 * is_held), B * np.where(is_held, 1e20, 1)[:, None]
    else:
        D = sp.diags(np.logspace(20, 23, N))
        K, B = D @ A @ D, D @ B
    result, X = solve(K, B, "uneven", pc="amg", stop="residual", mu=0.01, rtol=1e-6, kernel=kernel)
    assert result.converged
    assert outcomes[-1] if m == 4 or "side by side" in result.statistics.pc_application else not outcomes
    assert_bounded(result, Truth(K, B).error(X))


@pytest.mark.parametrize("m", [4, 5, 9])
def test_a_rank_without_rows_takes_the_same_way(m, monkeypatch):
    forecast(monkeypatch, True)
    result, X = solve(A, B := random_block(N, m), "empty", pc="amg", stop="residual", mu=0.02)
    assert result.converged
    assert_bounded(result, Truth(A, B).error(X))


@CASES
@pytest.mark.parametrize("size", [1e-290, 1e-150, 1e150, 1e290])
def test_squares_that_vanish_or_overflow_prove_nothing(pc, m, size, monkeypatch):
    forecast(monkeypatch, True)
    result, X = solve(size * A, B := random_block(N, m) * np.sqrt(size), pc=pc, stop="residual", mu=0.02)
    assert result.converged
    assert_bounded(result, Truth(size * A, B).error(X))


def test_zero_and_equal_columns(outcomes, monkeypatch):
    forecast(monkeypatch, True)
    B = random_block(N, 4) * [1, 0, 1, 1]
    B[:, 3] = B[:, 0]
    result, X = solve(A, B, pc="amg", mu=0.02)
    assert result.converged and outcomes[-1] and result.upper[1] == 0
    assert_bounded(result, Truth(A, B).error(X))


@pytest.mark.parametrize("share", 10.0 ** np.arange(-12, -5))
def test_it_hides_no_ritz_value_under_a_wrong_mu(share, monkeypatch):
    """B hardly touches one low mode of M⁻¹A, which shows at about the last step."""
    K, rng = laplacian(8, 9).toarray(), np.random.default_rng(0)
    values, vectors = scipy.linalg.eigh(K)
    inverse = vectors * (np.r_[1e-3, rng.uniform(0.7, 1, 71)] / values) @ vectors.T
    B = vectors @ (
        rng.standard_normal((72, 3)) * np.sqrt(np.r_[1e3 * share**2, np.ones(71)] * values)[:, None]
    )

    def run():
        operator = distribute(K, comm=MPI.COMM_SELF)
        return distbcg.solve(operator, B, pc=lambda r: inverse @ r, mu=0.1, rtol=1e-7)

    result = run()
    forecast(monkeypatch, False)
    assert result.certified == run().certified


@pytest.mark.parametrize("options", [{"probe": False}, {"stop": "residual", "keep_coefficients": True}])
def test_what_needs_the_last_coefficients_takes_a_regular_step(options, outcomes, monkeypatch):
    forecast(monkeypatch, True)
    assert solve(A, random_block(N, 3), pc="amg", **options)[0].converged and not outcomes
