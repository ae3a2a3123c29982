"""Suggestions for typos."""

import pytest

from distbcg._base.spelling import suggestion

KNOWN = ("rtol", "atol", "max_it", "block_size", "jacobi", "bjacobi", "gamg", "amg", "mu", "pc", "time_limit")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("rtoll", "rtol"),
        ("rotl", "rtol"),
        ("maxit", "max_it"),
        ("maxiter", "max_it"),
        ("blocksize", "block_size"),
        ("block", "block_size"),
        ("Jacobi", "jacobi"),
        ("jacobbi", "jacobi"),
        ("gmag", "gamg"),
        ("MU", "mu"),
    ],
)
def test_a_typo_gets_the_nearest_word(typed, meant):
    assert suggestion(typed, iter(KNOWN)) == f": did you mean {meant!r}?"


@pytest.mark.parametrize("typed", ["", "-", "x", "nu", "verbose", "z" * 10_000])
def test_a_far_word_gets_no_suggestion(typed):
    assert suggestion(typed, KNOWN) == ""
