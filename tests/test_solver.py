"""BlockCG's `setup`, `update`, and options for one solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import COMPLEX, WORLD, PETSc, distribute, gather, rows_of
from truth import assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg.analysis import reordering
from distbcg.setup import cache

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
K = with_phases(laplacian(19, 20))
STIFF = sp.csr_matrix(K + sp.diags(np.arange(380) / 10))
B = random_block(380, 3)


@pytest.fixture
def analyses(monkeypatch):
    made, analyze = [], cache.analyze
    monkeypatch.setattr(cache, "analyze", lambda *arguments: made.append(0) or analyze(*arguments))
    return made


def solved(solver, A, matrix, **options):
    result = solver.solve(rows_of(A, B), **options)
    assert_solved(matrix, B, result, gather(result.X), options.get("rtol", 1e-8))
    return result


@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_setup_leaves_nothing_to_build_for_the_solves(analyses, layout):
    with distbcg.BlockCG(A := distribute(K, layout), pc="amg") as solver:
        solver.setup(columns=3)
        assert len(analyses) == 1
        solver.setup()
        solved(solver, A, K), solved(solver, A, K, rtol=1e-3, mu="auto", block_size=1)
    assert len(analyses) == 1


def test_options_hold_for_one_call():
    with distbcg.BlockCG(A := distribute(K), pc="jacobi") as solver:
        first, seen = solved(solver, A, K), []
        watched = {"monitor": seen.append} if WORLD.rank == 0 else {}
        assert solved(solver, A, K, **watched).converged and bool(seen) == (WORLD.rank == 0)
        assert solved(solver, A, K, rtol=1e-2).iterations < first.iterations
        assert solver.solve(rows_of(A, B), max_it=2).iterations == 2
        assert solved(solver, A, K, mu="certify").certified
        assert solved(solver, A, K, pc="amg").statistics.pc_type == "amg"
        count, last = len(seen), solved(solver, A, K)
    assert (last.statistics.pc_type, last.certified, len(seen)) == ("jacobi", False, count)
    np.testing.assert_allclose(last.tolerance, first.tolerance, rtol=1e-6)


def test_the_database_overrides_an_option_of_one_call(petsc_options):
    petsc_options(my_bcg_max_it=3)
    with distbcg.BlockCG(A := distribute(K), options_prefix="my_") as solver:
        assert solver.solve(rows_of(A, B), max_it=50).iterations == 3


@pytest.mark.skipif(COMPLEX, reason="needs the compiled kernels")
def test_a_monitor_for_one_call_may_read_x_on_one_rank_of_a_partitioned_solver(monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 100)
    monkeypatch.setattr(reordering, "_WINDOW", 16)
    order = np.random.default_rng(0).permutation(380)
    with distbcg.BlockCG(A := distribute(shuffled := K[order][:, order]), pc="jacobi") as solver:
        assert (solved(solver, A, shuffled).statistics.numbering == "partitioned") == (WORLD.size > 1)
        monitor = (lambda progress: progress.X and None) if WORLD.rank == 0 else None
        assert solved(solver, A, shuffled, monitor=monitor).statistics.numbering != "partitioned"


@pytest.mark.parametrize("pc", ["amg", "auto", "own"])
@pytest.mark.parametrize("reuse", [None, "none", "preconditioner"])
def test_update_takes_new_values_or_another_matrix(pc, reuse, analyses):
    A, other = distribute(K, "uneven"), distribute(STIFF, "uneven")
    if pc == "own":
        (pc := PETSc.PC().create()).setType("jacobi")
    with distbcg.BlockCG(A, pc=pc) as solver:
        solved(solver, A, K)
        A.scale(1e-6)
        solver.update(reuse=reuse)
        assert len(analyses) == 2
        solved(solver, A, K * 1e-6)
        solver.update(other, reuse)
        A.destroy()
        fresh = distbcg.solve(other, rows_of(other, B), pc=pc if isinstance(pc, str) else "jacobi")
        iterations, may_keep = solved(solver, other, STIFF).iterations, pc == "amg" and reuse != "none"
        assert (may_keep or iterations == fresh.iterations) and len(analyses) == 4


def test_update_of_a_scipy_matrix():
    with distbcg.BlockCG(K, pc="amg") as solver:
        solver.setup()
        solver.update(STIFF)
        assert_solved(STIFF, B, result := solver.solve(B), result.array)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda solver, b: solver.setup(0), ValueError, "at least 1"),
        (lambda solver, b: solver.setup(2.5), TypeError, "integer"),
        (lambda solver, b: solver.update(reuse="interpolaton"), ValueError, "'interpolation'"),
        (lambda solver, b: solver.update(distribute(laplacian(5))), ValueError, "keep its size"),
        (lambda solver, b: solver.update("A.mtx"), TypeError, "A must be"),
        (lambda solver, b: solver.solve(b, rtoll=1), TypeError, "did you mean 'rtol'"),
        (lambda solver, b: solver.solve(b, rtol=-WORLD.size + WORLD.rank), ValueError, "rtol"),
        (lambda solver, b: solver.solve(b, options_prefix="x_"), TypeError, "constructor"),
        (lambda solver, b: solver.solve(b, mu=0.1), ValueError, "cannot take a number"),
    ],
)
def test_a_bad_argument_leaves_the_solver_as_it_was(call, error, text, analyses):
    with distbcg.BlockCG(A := distribute(K), pc="auto") as solver:
        solver.setup()
        with pytest.raises(error, match=text):
            call(solver, rows_of(A, B))
        solved(solver, A, K)
    assert len(analyses) == 1
    with pytest.raises(ValueError, match="destroyed"):
        call(solver, rows_of(A, B))
