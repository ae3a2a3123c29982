"""The compiled m×m algebra against the Python functions that define it."""

import pickle
from time import perf_counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from distbcg._base import dispatch, random, small
from distbcg.blocks.profile import Phase
from distbcg.bounds.estimator import error_bounds, gauss_step
from distbcg.bounds.radau import radau_diagonal, radau_step
from distbcg.methods.one_reduction import next_curvature
from distbcg.trust.stopping import stopping_step
from distbcg.trust.weighted_norm import norms_within

twin = dispatch.Algebra(True).select
# Each number of vectors in a slab, several slabs, and matrices that outgrow the stack.
WIDTHS = [1, 2, 3, 4, 5, 9, 16, 17, 24, 25, 53, 130]


def definite(rng, m):
    X = rng.standard_normal((3 * m, m))
    return X.T @ X / m + np.eye(m)


def calls(m):
    """Sound arguments for each function."""
    rng = np.random.default_rng(m)
    Delta, N, D = (definite(rng, m) for _ in range(3))
    Phi, Psi = (np.linalg.cholesky(definite(rng, m)).T / 3 for _ in range(2))
    state, figures = np.vstack([D, D, D / 100]), rng.uniform(0.5, 1, (2, m + 1))
    return [
        (small.invert_definite, Delta),
        (small.conditioned_factor, Delta, 1e4),
        (small.conditioned_factor, Delta, 0.5),
        (small.solve_definite, Psi, Phi[:, -1:]),
        (small.solve_definite, Psi, Phi),
        (small.distance_from_identity, Phi),
        (small.column_norms, Phi, 0.3),
        (small.diagonal_spread, Psi),
        (small.scaled_columns, Phi, figures[0, : m - 1]),
        (radau_step, 0.1, state, Psi, Delta),
        (radau_step, 50.0, state, Psi, Delta),  # disproved
        (radau_diagonal, 0.1, D, Phi),
        (radau_diagonal, 0.1, -D, Phi),
        (gauss_step, N, Phi, Psi, Delta, np.linalg.inv(Delta)),
        (error_bounds, *figures),
        (next_curvature, Delta, rng.standard_normal((m, m)), N, Psi, Phi),
        *(
            (stopping_step, rng.uniform(0, 1, (5, m)), *figures, on_error, rtol, 0.5, floor)
            for on_error in (False, True)
            for rtol, floor in ((1e-3, 0), (1e4, 0), (0, 1e3))
        ),
        *((norms_within, Phi, figures[0, :m], limit * figures[1, :m]) for limit in (0.5, 100)),
    ]


def outcomes(function, *arguments):
    """Of both versions: the results, and then the arguments, which may have changed."""
    for version in (function, twin(function)):
        copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in arguments]
        with np.errstate(all="ignore"):
            result = version(*copies)
        yield [*(result if isinstance(result, tuple) else [result]), *copies]


def assert_alike(function, *arguments):
    for wanted, found in zip(*outcomes(function, *arguments), strict=True):
        if wanted is None or isinstance(wanted, bool):
            assert found is wanted, function
        else:
            size = np.abs(wanted)[np.isfinite(wanted)].max(initial=0)
            assert np.shape(found) == np.shape(wanted)
            assert_allclose(found, wanted, rtol=0, atol=1e-13 * size, err_msg=function.__name__)


def test_every_twin_is_built_and_compared():
    built = {name for name in dispatch._COMPILED if not name.startswith("__")}
    assert built == {"Phase", "fill_fractions", *(call[0].__name__ for call in calls(1))}


def test_random_numbers_have_the_same_bits():
    rows, both = np.r_[0:70_000, 2**40, 5], np.empty((2, 70_002))
    for fill, result in zip((random.fill_fractions, twin(random.fill_fractions)), both, strict=True):
        fill(2**64 - 12345, rows, result)
    assert_array_equal(*both)


@pytest.mark.parametrize("m", WIDTHS)
def test_twins_agree(m):
    for call in calls(m):
        assert_alike(*call)


@pytest.mark.parametrize("m", [1, 6, 17])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_what_is_not_finite_is_not_hidden(m, bad):
    for function, *arguments in calls(m):
        for k in (k for k, a in enumerate(arguments) if isinstance(a, np.ndarray) and a.size):
            spoilt = np.array(arguments[k])
            spoilt[(-1,) * spoilt.ndim] = bad
            both = outcomes(function, *arguments[:k], spoilt, *arguments[k + 1 :])
            for wanted, found in zip(*both, strict=True):
                if wanted is None or isinstance(wanted, bool):
                    assert found is wanted, (function, k)
                else:
                    assert np.isfinite(found).all() == np.isfinite(wanted).all(), (function, k)


@pytest.mark.parametrize("m", [2, 7, 30])
def test_hard_gram_matrices(m):
    X = np.random.default_rng(m).standard_normal((4 * m, m))
    zero, twice, last = X.copy(), X.copy(), np.arange(m) == m - 1
    zero[:, -1], twice[:, -1] = 0, X[:, 0]
    factor = twin(small.conditioned_factor)
    with np.errstate(all="ignore"):
        for Y in (zero, twice, X * np.where(last, 1e200, 1), X * np.where(last, 1e-200, 1)):
            assert factor(Y.T @ Y, 1e12) is small.conditioned_factor(Y.T @ Y, 1e12) is None
    scales = 2.0 ** np.linspace(-400, 400, m).round()
    for plain, scaled, unit in zip(
        factor(X.T @ X, 1e4),
        factor(X.T @ X * scales * scales[:, None], 1e4),
        (scales, 1 / scales[:, None]),
        strict=True,
    ):
        assert_array_equal(scaled, plain * unit)
        assert scaled.flags.c_contiguous and not np.tril(scaled, -1).any()


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (small.invert_definite, [np.ones((2, 3))]),
        (small.invert_definite, [np.eye(2, dtype=complex)]),
        (small.invert_definite, [np.eye(2, dtype=np.int64)]),
        (small.conditioned_factor, [np.eye(2)]),
        (small.scaled_columns, [np.eye(2), np.ones(3)]),
        (radau_step, [1.0, np.zeros((5, 2)), np.eye(2), np.eye(2)]),
        (radau_step, [1.0, np.broadcast_to(0.0, (6, 2)), np.eye(2), np.eye(2)]),
        (stopping_step, [np.zeros((5, 2)), np.ones(1), np.ones(2), True, 1.0, 1.0, 1.0]),
    ],
)
def test_arrays_that_do_not_fit_are_refused(function, arguments):
    with pytest.raises((TypeError, ValueError)):
        twin(function)(*arguments)


def test_an_array_from_another_rank_is_taken():
    assert twin(small.invert_definite)(pickle.loads(pickle.dumps(np.array([[4.0]])))) == 0.25


@pytest.mark.parametrize("kind", [Phase, twin(Phase)])
def test_a_phase_adds_up_its_time_and_hides_no_exception(kind):
    calls = []
    phase = kind(lambda: calls.append("begin"), lambda: calls.append("end") or True)
    phase.seconds, began = 5.0, perf_counter()
    with pytest.raises(KeyError), phase:
        raise KeyError(sum(range(10_000)))
    assert 5 < phase.seconds < 5 + perf_counter() - began
    assert calls == ["begin", "end"]
