"""Each compiled instruction set against the NumPy version, and that against plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from distbcg.blocks import kernels

WIDTHS = [1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 33]
ROWS = [0, 1, 7, 31, 96, 97, 1001]
GUARD = 777.0


def guarded(array):
    """A column-major copy with a leading dimension above its rows, and the storage around it."""
    storage = np.full((len(array) + 5, array.shape[1] + 1), GUARD, order="F")
    storage[1:-4, :-1] = array
    return storage[1:-4, :-1], storage


def outputs(name, n, m, scaled):
    """Everything that the three passes write, guard cells included."""
    rng = np.random.default_rng([n, m])
    k = kernels.select(np.float64, name)
    (Q, q), (S, s), (T, t) = (guarded(rng.standard_normal((n, m))) for _ in range(3))
    X, x = guarded(rng.standard_normal((n, m - scaled)))
    d = rng.uniform(1, 2, n) if scaled else None
    Pi, C = rng.standard_normal((m, m)), rng.standard_normal((m, m - scaled))
    Phi, Psi, inverse = (np.triu(rng.standard_normal((m, m))) for _ in range(3))
    G, H, norms = np.full((m, m), np.nan), np.full((m, m), np.nan), np.full(m, np.nan)
    k.gram(S, T, G)
    k.update_gram(Q, T, Pi, d, Phi, H, norms)
    k.advance(X, C, Q, S, None, d, inverse, Psi)
    k.update_gram(Q, S, Pi, None, None, None, norms)
    k.advance(X, C, Q, S, T, None, inverse, Psi)
    return G, H, norms, q, s, t, x


def test_the_kernels_are_compiled():
    assert "portable" in kernels.available(np.float64)
    assert kernels.available(np.complex128) == ["numpy"]


@pytest.mark.parametrize("name", kernels.LANES)
@pytest.mark.parametrize("m", WIDTHS)
@pytest.mark.parametrize("scaled", [0, 1])
def test_instruction_set_matches_numpy(name, m, scaled):
    for n in ROWS:
        for got, want in zip(outputs(name, n, m, scaled), outputs("numpy", n, m, scaled), strict=True):
            assert_allclose(got, want, rtol=0, atol=1e-13 * np.abs(want[want != GUARD]).max(initial=0))


def test_numpy_kernels_follow_the_formulas_with_complex_scalars():
    rng = np.random.default_rng(0)
    n, m = 7000, 5
    Q0, S0, T, X0 = (np.asfortranarray(rng.standard_normal((n, m, 2)) @ [1, 1j]) for _ in range(4))
    Pi, C, Phi, Psi = (np.triu(rng.standard_normal((m, m, 2)) @ [1, 1j]) for _ in range(4))
    d, inverse = rng.uniform(1, 2, n), np.linalg.inv(Psi)
    Q, S, X, G, norms = Q0.copy("F"), S0.copy("F"), X0.copy("F"), np.empty((m, m), complex), np.empty(m)
    k = kernels.select(np.complex128)
    k.update_gram(Q, T, Pi, d, Phi, G, norms)
    k.advance(X, C, Q, S, None, d, inverse, Psi)
    W = Q0 - T @ Pi
    assert_allclose(G, W.conj().T @ (d[:, None] * W))
    assert_allclose(norms, np.linalg.norm(W @ Phi, axis=0) ** 2)
    assert_allclose(X, X0 + S0 @ C)
    assert_allclose(Q, W @ inverse)
    assert_allclose(S, d[:, None] * W @ inverse + S0 @ Psi.conj().T)


@pytest.mark.parametrize(
    "Y, G",
    [
        (np.ones((5, 2)), np.ones((2, 2))),
        (np.ones((4, 2), order="F"), np.ones((2, 2))),
        (np.ones((5, 2), np.float32, order="F"), np.ones((2, 2))),
        (np.ones((5, 2), order="F"), np.ones(3)),
    ],
)
def test_compiled_kernels_refuse_arrays_that_do_not_fit(Y, G):
    with pytest.raises(ValueError):
        kernels.select(np.float64).gram(np.ones((5, 2), order="F"), Y, G)
