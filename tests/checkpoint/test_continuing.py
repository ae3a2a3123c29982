"""A solve cut into jobs, against the same solve in one piece and against the truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from jobs import Killed, job, jobs, went_on_from_x
from mocks import jacobi_then_multigrid
from numpy.testing import assert_allclose, assert_array_equal
from support import COMPLEX, WORLD
from truth import Truth, assert_bounded, assert_solved, laplacian, matrix, random_block, solve, with_phases

from distbcg import Reason
from distbcg.analysis import reordering
from distbcg.io import parts
from distbcg.iteration import plan
from distbcg.methods.dubrulle import DubrulleBCG
from distbcg.reason import Failure

mpi, real = pytest.mark.mpi, pytest.mark.skipif(COMPLEX, reason="needs the compiled kernels")
A = with_phases(laplacian(17, 16))
N = A.shape[0]
LAYOUTS = "even", "empty", "uneven"


@pytest.fixture
def path(shared_tmp, monkeypatch):
    monkeypatch.setattr(parts, "TILE", 4000)
    return shared_tmp / "run.state"


def assert_as_in_one(path, K, B, layouts=("even",), pieces=5, **options):
    """Returns the last job's result."""
    shown = []
    one, _ = solve(K, B, monitor=lambda progress: shown.append(0), **options)
    done = jobs(path, K, B, max(1, len(shown) // pieces - 1), layouts, **options)
    result, X = done[-1]
    assert len(done) >= pieces - 1 and not any(went_on_from_x(each) for each, _ in done)
    assert (result.column_iterations <= 1.05 * one.column_iterations).all()
    assert (result.reason, result.risk, result.mu_source) == (one.reason, one.risk, one.mu_source)
    assert result.warnings == one.warnings and result.mu == pytest.approx(one.mu)
    early = slice(one.iterations // 2)
    for name in ("lower", "upper", "residual"):
        assert_allclose(getattr(result.history, name)[early], getattr(one.history, name)[early], rtol=0.05)
    if K is A:
        truth = Truth(K, B)
        assert_solved(K, B, result, X, options.get("rtol", 1e-8))
        for stopped, Y in done:
            if 0 < stopped.risk < 1:
                assert_bounded(stopped, truth.error(Y))
    return result, X


@pytest.mark.builds
@pytest.mark.parametrize("reductions", [pytest.param(1, marks=mpi), 2])
def test_five_jobs_in_other_layouts_are_one_solve(path, reductions):
    assert_as_in_one(path, A, random_block(N, 4), LAYOUTS, pc="jacobi", reductions=reductions)


@pytest.mark.parametrize(
    "options",
    [{"mu": 0.05}, {"mu": "certify"}, {"probe": False}, {"pc": "icc"}, {"x0": np.ones((N, 5))}],
    ids=lambda options: str(options)[:20],
)
def test_other_options(path, options):
    assert_as_in_one(path, A, random_block(N, 5), **options)


def test_the_residual_rule_without_mu(path):
    B = random_block(N, 3)
    _, X = assert_as_in_one(path, 2 * A, B, stop="residual", mu=None)
    assert (Truth(2 * A, B).residual(X) <= 1e-8 * np.linalg.norm(B, axis=0)).all()


def test_batches_and_groups_that_retire_early(path):
    B = random_block(N, 70)
    B[:, :10] = A @ np.linalg.eigh(A.toarray())[1][:, -10:]
    result, _ = assert_as_in_one(path, A, B, LAYOUTS, block_size=10, rtol=1e-5)
    assert len(set(result.column_iterations)) > 1


def test_a_second_pass_goes_on(path):
    B = random_block(N, 70)
    result, _ = assert_as_in_one(path, A, B, mu=0.08, block_size=35, rtol=1e-5)
    assert "is disproved" in result.warnings[0]


@real
@pytest.mark.parametrize("floats", [pytest.param(False, marks=mpi), True])
def test_columns_side_by_side_lose_no_step(path, floats, monkeypatch):
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    K, B = laplacian(11, 10, 12), random_block(1320, 7)
    if floats:
        K, B = K - sp.diags(K @ np.ones(1320)), B - B.mean(axis=0)
    one, Y = solve(K, B, pc="amg")
    done = jobs(path, K, B, 2, pc="amg")
    result, X = done[-1]
    assert result.converged and "side by side" in result.statistics.pc_application
    assert result.iterations == one.iterations and len(done) >= 4
    assert_allclose(X, Y, atol=1e-10)


@real
def test_columns_that_cannot_go_side_by_side_again(path, monkeypatch):
    K, B = laplacian(11, 10, 12), random_block(1320, 7)
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    job(path, K, B, 3, pc="amg")
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 10**6)
    result, X = job(path, K, B, pc="amg")
    assert went_on_from_x(result, "side by side")
    assert_solved(K, B, result, X)


@mpi
@real
def test_the_solvers_numbering_may_change(path, monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 200)
    monkeypatch.setattr(reordering, "_WINDOW", 32)
    order = np.random.default_rng(0).permutation(1600)
    K, B = laplacian(40, 40)[order][:, order] + sp.diags(order / 1e3), random_block(1600, 3)
    done = [job(path, K, B, 12, pc="jacobi", product=way)[0] for way in ("auto", "petsc", "auto")]
    assert [each.statistics.numbering == "as given" for each in done] == [False, True, False]
    result, X = job(path, K, B, pc="jacobi", layout="empty")
    assert_solved(K, B, result, X)
    assert not result.warnings and result.iterations == solve(K, B, pc="jacobi")[0].iterations


@pytest.mark.parametrize("penalty", [0, 1e30])
def test_constrained_rows_keep_their_values(path, penalty):
    K, B = sp.lil_matrix(A), random_block(N, 4)
    for row in range(16):
        if not penalty:
            K[row], K[:, row] = 0, 0
        K[row, row] = penalty or 1
        B[row] *= penalty or 1
    B[:, 0] = 0
    B[16:, 1] = 0
    _, X = assert_as_in_one(path, K.tocsr(), B, block_size=1, pc="jacobi")
    assert_allclose(X, Truth(K, B).X.astype(X.dtype), atol=1e-6)


def test_a_block_that_has_broken_into_its_columns(path, monkeypatch):
    advance = DubrulleBCG.advance

    def brittle(method):
        if method.Q.width > 1 and method.residual.max() < 0.1:
            raise Failure(Reason.BREAKDOWN)
        return advance(method)

    monkeypatch.setattr(DubrulleBCG, "advance", brittle)
    B = random_block(N, 3)
    one, _ = solve(A, B)
    probing, _ = job(path.with_name("other"), A, B, until=lambda group: group.is_probing)
    assert "after a breakdown" in probing.warnings[-1]
    assert_solved(A, B, *job(path.with_name("other"), A, B))
    stopped, _ = job(path, A, B, one.iterations - 12)
    result, X = jobs(path, A, B, 4)[-1]
    assert_solved(A, B, result, X)
    assert not stopped.converged and len(set(one.column_iterations)) > 1
    assert_array_equal(result.column_iterations, one.column_iterations)


def test_a_job_without_any_time_takes_a_step(path):
    done = [job(path, A, random_block(N, 2), time_limit=0)[0] for _ in range(3)]
    assert [(each.reason, each.iterations) for each in done] == [(Reason.TIME_LIMIT, k) for k in (1, 2, 3)]


def test_a_job_that_ends_in_the_check_at_exit(path):
    K, B, options = matrix("nos7"), random_block(729, 2), {"pc": "jacobi", "rtol": 1e-9}
    one, _ = solve(K, B, **options)
    first, second = (job(path, K, B, until=lambda group: group.is_verifying, **options)[0] for _ in "12")
    assert (first.reason, second.reason) == (Reason.STOPPED,) * 2
    assert not first.warnings and "got no further" in second.warnings[0]
    result, X = job(path, K, B, **options)
    assert_solved(K, B, result, X, 1e-9)
    assert result.iterations == one.iterations and result.statistics.check_iterations > 0


@mpi
def test_checkpoints_change_nothing_and_outlive_a_crash(path):
    B, options = random_block(N, 4), {"block_size": 2, "rtol": 1e-4}

    def crash(progress):
        if progress.iteration == 9:
            raise Killed

    with pytest.raises(Killed):
        job(path, A, B, every=0, monitor=crash, **options)
    seen = []
    result, X = job(path, A, B, monitor=lambda progress: seen.append(progress.iteration), **options)
    one, Y = solve(A, B, **options)
    assert (seen[0], result.iterations) == (9, one.iterations)
    assert_array_equal(X, Y)


@pytest.mark.parametrize("method", ["bcg", "lanczos"])
def test_other_methods_go_on_from_x(path, method):
    B = random_block(N, 2)
    done = jobs(path, A, B, 30, method=method)
    assert_solved(A, B, *done[-1])
    assert len(done) > 1 and went_on_from_x(done[-1][0], "dr-bcg") and done[-1][0].iterations > 30


@real
def test_auto_remembers_what_it_has_given_up(path, monkeypatch):
    jacobi_then_multigrid(monkeypatch)
    B, options = random_block(N, 70), {"pc": "auto", "block_size": 35}
    one, _ = solve(A, B, **options)
    result, X = jobs(path, A, B, 5, **options)[-1]
    assert_solved(A, B, result, X)
    assert result.warnings == one.warnings and "from jacobi to amg" in one.warnings[0]
    assert_array_equal(result.column_iterations, one.column_iterations)


@mpi
@pytest.mark.parametrize("pc", ["jacobi", "bjacobi"])
def test_another_number_of_ranks(path, pc):
    B, one = random_block(N, 3), WORLD.Split(WORLD.rank)
    if WORLD.rank == 0:
        job(path, A, B, 8, comm=one, pc=pc)
    WORLD.barrier()
    result, X = job(path, A, B, pc=pc)
    assert_solved(A, B, result, X)
    is_same = pc == "jacobi" or WORLD.size == 1
    assert went_on_from_x(result, "preconditioner") != is_same
    assert not is_same or result.iterations == solve(A, B, pc=pc)[0].iterations
    one.Free()
