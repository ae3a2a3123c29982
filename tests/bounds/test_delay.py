"""Delay rules, against their definitions and against the true error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from truth import matrix, random_block, traced

from distbcg.bounds.delay import TAU, delayed_bounds


def sequences(seed, count):
    rng = np.random.default_rng(seed)
    gauss = np.exp(np.cumsum(rng.normal(-0.7, 1, count)))
    return gauss, gauss * (1 + np.exp(rng.normal(1, 2, count)))


def assert_uses(gauss, radau, delay, last):
    lower, upper = delayed_bounds(gauss[:, None], radau[:, None], delay)
    earlier = np.array([gauss[first:k].sum() for first, k in enumerate(last)])
    assert_allclose(lower[:, 0] ** 2, earlier + gauss[last], rtol=1e-9)
    assert_allclose(upper[:, 0] ** 2, earlier + radau[last], rtol=1e-9)


@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 70))
def test_a_fixed_delay_uses_that_many_terms(seed, count, delay):
    assert_uses(*sequences(seed, count), delay, np.minimum(np.arange(count) + delay - 1, count - 1))


@given(st.integers(0, 999), st.integers(1, 60))
def test_the_rule_with_mu_accepts_at_the_first_tight_bracket(seed, count):
    gauss, radau = sequences(seed, count)
    last, waiting = np.full(count, count - 1), 0
    for k in range(count):
        while waiting <= k and radau[k] - gauss[k] <= TAU * gauss[waiting : k + 1].sum():
            last[waiting], waiting = k, waiting + 1
    assert_uses(gauss, radau, "adaptive", last)


@given(st.integers(0, 999), st.integers(1, 60))
def test_the_rule_without_mu_follows_its_definition(seed, count):
    gauss, _ = sequences(seed, count)
    last, waiting = np.full(count, count - 1), 0
    for k in range(1, count):
        C = np.array([gauss[j : k + 1].sum() for j in range(k + 1)])
        p = max((j for j in range(k) if C[waiting] / C[j] <= 1e-4), default=0)
        s = (C[p:k] / gauss[p:k]).max()
        while waiting < k and s * gauss[k] <= TAU * (C[waiting] - gauss[k]):
            last[waiting], waiting = k, waiting + 1
    assert_uses(gauss, np.full(count, np.inf), "adaptive", last)


def on_662_bus(**options):
    result, truth, errors = traced(matrix("662_bus"), random_block(662, 5), **options)
    early = errors > 1e-6 * truth.norm
    return (result.history.lower / errors)[early], (result.history.upper / errors)[early]


def test_longer_delays_tighten_both_bounds():
    lower, upper = zip(*(on_662_bus(mu=5e-3, delay=delay) for delay in (1, 4, 20)), strict=True)
    assert (np.diff(lower, axis=0) > 0).all() and lower[-1].max() < 1
    assert (np.diff(upper, axis=0) < 0).all() and upper[-1].min() > 1


@pytest.mark.parametrize("mu", [5e-3, "auto"])
def test_the_adaptive_bracket_is_within_its_factor(mu):
    lower, upper = on_662_bus(mu=mu, rtol=1e-10)
    assert lower.max() <= 1 <= upper.min()
    assert ((upper / lower) ** 2).max() <= 1 + TAU + 1e-6


def test_the_adaptive_lower_bound_without_mu_is_mostly_accurate():
    lower, upper = on_662_bus(mu=None, stop="residual")
    assert lower.max() <= 1 and np.isinf(upper).all()
    assert np.mean(lower**2 > 1 - TAU) > 0.8
