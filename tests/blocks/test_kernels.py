"""Each compiled instruction set against the NumPy version, and that against plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from distbcg.blocks import kernels
from distbcg.blocks.block import RowMajorStorage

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
    k.gram(S, T, E := np.full((m, m), np.nan), True)
    if X.shape[1]:
        k.update_gram(X, S, C, None, None, None, norms)
    k.update_gram(Q, T, Pi, d, Phi, H, norms)
    k.advance(X, C, Q, S, None, d, inverse, Psi)
    k.update_gram(Q, S, Pi, None, None, None, norms)
    k.advance(X, C, Q, S, T, None, inverse, Psi)
    return G, E, H, norms, q, s, t, x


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
    k.gram(S0, T, E := np.empty_like(G), True)
    W = Q0 - T @ Pi
    assert_allclose(E, S0.conj().T @ T)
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
        (np.ones((5, 2), np.dtype(float).newbyteorder(), order="F"), np.ones((2, 2))),
        (np.ones((5, 2), order="F"), np.ones((4, 2))[::2]),
        (np.ones((5, 2), order="F"), np.frombuffer(bytes(32)).reshape(2, 2)),  # read-only
    ],
)
def test_compiled_kernels_refuse_arrays_that_do_not_fit(Y, G):
    with pytest.raises(ValueError):
        kernels.select(np.float64).gram(np.ones((5, 2), order="F"), Y, G)


def test_any_buffer_serves_as_an_array():
    X, G = np.asfortranarray(np.arange(10.0).reshape(5, 2)), np.empty((2, 2))
    kernels.select(np.float64).gram(memoryview(X), X.view(np.recarray), memoryview(G))
    assert_allclose(G, X.T @ X)


def row_major(array):
    """With NaN in the padding, which must not leak."""
    storage = RowMajorStorage(*array.shape)
    storage.block(storage.capacity).array[...] = np.nan
    block = storage.block(array.shape[1]).array
    block[...] = array
    return block


@pytest.mark.parametrize("name", kernels.LANES)
@pytest.mark.parametrize("m", WIDTHS[3:])
def test_blocks_by_rows_match_numpy(name, m):
    for n in ROWS:
        rng = np.random.default_rng([n, m])
        blocks = [rng.standard_normal((n, width)) for width in (m, m, m, m - 1)]
        Pi, C, (Phi, Psi, inverse) = (
            rng.random((m, m)),
            rng.random((m, m - 1)),
            np.triu(rng.random((3, m, m))),
        )
        outcomes = []
        for k, store in (kernels.select(float, name), row_major), (kernels.select(float, "numpy"), np.copy):
            (Q, S, T, X), G, norms = map(store, blocks), np.empty((m, m)), np.empty(m)
            k.gram(S, T, G)
            k.gram(S, T, E := np.empty((m, m)), True)
            k.update_gram(Q, T, Pi, None, Phi, None, norms)
            k.advance(X, C, Q, S, T, None, inverse, Psi)
            outcomes.append((G, E, norms, Q, S, X))
        for got, want in zip(*outcomes, strict=True):
            assert_allclose(got, want, rtol=0, atol=1e-13 * np.abs(want).max(initial=0))


LAYOUTS = [
    row_major,
    np.ascontiguousarray,
    lambda array: guarded(array)[0],
    lambda array: array.repeat(2, 0)[::2],
]


@pytest.mark.parametrize("name", kernels.available(float))
@pytest.mark.parametrize("shape", [(0, 3), (1, 9), (37, 1), (300, 16), (531, 19), (70, 59)])
def test_column_passes_take_any_layout(name, shape):
    k, rng = kernels.select(float, name), np.random.default_rng(0)
    (X, Y), weight, unit = rng.standard_normal((2, *shape)), rng.random(shape[0]), rng.random(shape[1])
    V = weight[:, None] * X * unit
    for first in LAYOUTS:
        assert_allclose(k.largest(first(X), weight), np.abs(V / unit).max(axis=0, initial=0))
        assert_allclose(k.dots(first(X), None, weight, unit), (V * V).sum(axis=0))
        assert np.isinf(
            k.largest(first(np.where(np.abs(X).max(axis=0, initial=0) == np.abs(X), np.nan, X)))
        ).all() == bool(len(X))
        for second in LAYOUTS:
            assert_allclose(
                k.dots(first(X), target := second(Y.copy()), weight, unit), (V * Y).sum(axis=0), atol=1e-12
            )
            k.copy(target, first(X), unit)
            assert_allclose(target, X * unit, rtol=0, atol=0)


@pytest.mark.parametrize("name", kernels.available(float))
@pytest.mark.parametrize("shape", [(0, 3), (1, 9), (37, 1), (300, 16), (531, 19)])
def test_rows_are_permuted_from_and_to_any_layout(name, shape):
    k, rng = kernels.select(float, name), np.random.default_rng(0)
    X, place = rng.standard_normal(shape), rng.permutation(shape[0])
    for layout in LAYOUTS:
        rows, Y = row_major(0 * X), layout(0 * X)
        k.permute(rows, layout(X), place)
        k.permute(rows, Y, place, back=True)
        assert (rows[place] == X).all() and (Y == X).all()


@pytest.mark.parametrize("name", kernels.LANES)
def test_rows_are_gathered_for_several_readers(name):
    """Each reader's list rises. Across two, the ends of a stretch can look consecutive."""
    S = np.asfortranarray(np.random.default_rng(0).random((40, 8)))
    for rows in ([0, 7, 8, 30, 31, 0, 1, 7], [0, 9, 1, 3], [*range(16), *range(3, 20)]):
        kernels._native.gather(name, np.array(rows), panel := np.empty((len(rows), 8)), S)
        assert panel.tolist() == S[rows].tolist()
