"""A stop skips the batches that have not begun."""

import pickle
import tracemalloc

import numpy as np
import pytest
from mocks import shell
from numpy.testing import assert_allclose, assert_array_equal
from support import WORLD, PETSc, distribute, rows_of
from truth import Truth, assert_bounded, laplacian, random_block, smallest_eigenvalue, solve, with_phases

import distbcg
from distbcg import Reason
from distbcg.iteration.monitoring import ReadOnlyMonitor

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

A = with_phases(laplacian(6, 7))
B = random_block(42, 150)


def in_second_batch(progress):
    return WORLD.rank == WORLD.size - 1 and progress.columns.start > 0 and progress.iteration == 1


@pytest.mark.parametrize(("guess", "layout"), [(None, "empty"), (B[::-1], "uneven")], ids=["zero", "x0"])
def test_skipped_columns_keep_their_guess_and_claim_nothing(guess, layout):
    result, X = solve(A, B, layout, guess, block_size=8, monitor=in_second_batch)
    assert result.reason is Reason.STOPPED and result.statistics.groups == 19
    assert result.column_reasons == (Reason.CONVERGED,) * 64 + (Reason.STOPPED,) * 86
    assert result.column_iterations[64:].tolist() == [1] * 64 + [0] * 22
    assert_bounded(result, Truth(A, B).error(X))
    assert_array_equal(X[:, 128:], 0 if guess is None else guess[:, 128:])
    true = np.linalg.norm(B - A @ X, axis=0)
    assert_allclose(result.residual[64:], true[64:] if guess is None else [*true[64:128], *[np.inf] * 22])
    assert any("before column 128" in warning for warning in result.warnings)
    for history in (result.history, pickle.loads(pickle.dumps(result.history))):
        assert isinstance(history, distbcg.History) and history.upper.shape == (result.iterations + 1, 150)
        assert_array_equal(history.residual[-1], result.residual)
        assert np.isinf(history.upper[:, 128:]).all() and not history.lower[:, 128:].any()


def test_a_residual_whose_square_is_out_of_range_is_unknown():
    wide = B * np.r_[np.ones(147), 0, 1e-200, 1e200]
    result, _ = solve(A, wide, block_size=8, time_limit=0)
    assert result.reason is Reason.TIME_LIMIT and result.residual[-3:].tolist() == [0, np.inf, np.inf]


def test_what_rested_on_a_disproved_mu_is_withdrawn_when_its_batch_is_skipped():
    diagonal, wide, seen = np.diag(np.r_[1e-3, np.linspace(1, 2, 41)]), B.copy(), []
    wide[0, :128] = 0  # only the third batch shows the lowest eigenvalue

    def in_second_pass(progress):
        seen.append(progress.columns.start)
        return seen[-1] < max(seen)

    result, X = solve(diagonal, wide, block_size=8, mu=0.9, monitor=in_second_pass)
    assert max(seen) == 128 and result.reason is Reason.STOPPED and not result.certified
    assert set(result.column_reasons[64:]) == {Reason.STOPPED} and np.isinf(result.upper[64:]).all()
    assert result.mu != 0.9 and np.isinf(result.history.upper[:, 64:]).all()
    assert (result.lower <= Truth(diagonal, wide).error(X) * (1 + 1e-6)).all()


def test_skipped_columns_cost_no_product_and_a_few_numbers_each():
    inner, products = distribute(A), []
    operator = shell(inner, lambda values: products.append(1) or values)
    options = {"block_size": 8, "mu": smallest_eigenvalue(A), "monitor": lambda p: p.iteration == 3}
    counts = []
    for m in (64, 200_000):
        products.clear()
        wide = np.tile(rows_of(inner, B[:, :64]), m // 64)
        X = PETSc.Mat().createDense((inner.getSizes()[0], (None, m)), comm=inner.getComm())
        tracemalloc.start()
        result = distbcg.solve(operator, wide, out=X, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        X.destroy()
        counts.append(len(products))
        assert len(result.column_reasons) == m and not result.converged
    operator.destroy()
    inner.destroy()
    assert counts[0] == counts[1] and peak < 160 * m


def test_a_display_that_pauses_still_sees_each_batch_begin():
    seen = []
    display = ReadOnlyMonitor(
        lambda progress: seen.append((progress.columns.start, progress.iteration)), pause=1e9
    )
    result, _ = solve(A, B, block_size=8, monitor=display)
    assert result.converged and seen == [(0, 0), (64, 0), (128, 0)]
