"""The double-double residual against exact integers."""

import exact
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from distbcg.blocks import kernels


def cancelling(m, scale):
    """A, X and the rounded product, whose residual is the rounding alone. Half the rows read the halo."""
    rng = np.random.default_rng(m)
    A = sp.block_diag(
        [sp.random(150, 300, 0.1, random_state=1), sp.random(150, 40, 0.05, random_state=2)]
    ).tocsr()
    A.data = scale * rng.standard_normal(A.nnz) * 10.0 ** rng.uniform(-6, 6, A.nnz)
    X = rng.standard_normal((340, m))
    return A, X, A @ X


def residual(name, A, X, B):
    R, csr = np.array(B, order="F"), (A.indptr.astype(np.int64), A.indices, A.data)
    kernels.select(B.dtype, name).subtract_product(
        csr, None, np.asfortranarray(X[:300]), np.asfortranarray(X[300:]), R
    )
    return R


@pytest.mark.parametrize("name", kernels.available(float))
@pytest.mark.parametrize(("m", "scale"), [(1, 1.0), (3, 1e295), (9, 1e-200)])
def test_the_residual_has_twice_the_digits(name, m, scale):
    A, X, B = cancelling(m, scale)
    R = residual(name, A, X, B)
    assert R.any() and (np.abs(R - exact.residual(A, B, X)) <= 1e-29 * (abs(A) @ np.abs(X))).all()
    if name != "numpy":
        assert_array_equal(R, residual("portable", A, X, B))


@pytest.mark.parametrize("name", kernels.available(float))
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("order_of_b", "CF")
@pytest.mark.parametrize("m", [3, 59])
def test_a_scaled_residual_comes_with_its_norm_and_the_energy(name, order, order_of_b, m):
    A, X, B = cancelling(m, 1.0)
    R, sums, unit = np.empty(B.shape, order=order), np.empty((3, m)), 2.0 ** np.arange(m)
    x, source = X[:300] * unit, (-B.copy(order_of_b), -np.ones(m))
    csr = A.indptr.astype(np.int64), A.indices, A.data
    kernels.select(float, name).subtract_product(
        csr, None, X[:300].copy(order), X[300:].copy(order), R, unit, sums, source
    )
    assert_array_equal(R, residual(name, A, X, B) * unit)
    assert_allclose(
        sums, [(R * R).sum(axis=0), (x * (B * unit + R)).sum(axis=0), (x * x).sum(axis=0)], rtol=1e-10
    )


@pytest.mark.parametrize("name", kernels.available(float))
@pytest.mark.parametrize("order", "CF")
def test_long_rows_whose_terms_have_one_sign(name, order):
    """Their sums go furthest from where they start."""
    rng = np.random.default_rng(0)
    A = sp.csr_matrix(rng.random((300, 300)) * rng.choice([-1, 1], (300, 1)))
    X = rng.random((300, 9)) * 10.0 ** rng.uniform(-9, 9, (300, 1))
    B = A @ X * [1, 1, 1, 1, 0, -1, 1e-9, 1e9, 1]
    R, csr = B.copy(order), (A.indptr.astype(np.int64), A.indices, A.data)
    kernels.select(float, name).subtract_product(csr, None, X.copy(order), X[:0], R)
    wanted, eps = exact.residual(A, B, X), np.finfo(float).eps
    assert (np.abs(R - wanted) <= 4 * len(X) * eps**2 * (abs(A) @ X) + eps * np.abs(wanted)).all()


@pytest.mark.parametrize("name", kernels.LANES)
@pytest.mark.parametrize("order", "CF")
def test_rows_that_share_a_pattern_keep_their_bits(name, order):
    rng = np.random.default_rng(0)
    A = sp.kron(sp.random(100, 100, 0.4, random_state=0), np.ones((3, 3)), "csr")[1:, 1:]
    A.data = rng.standard_normal(A.nnz) * 10.0 ** rng.uniform(-9, 9, A.nnz)
    X, csr = rng.standard_normal((299, 59)).copy(order), (A.indptr.astype(np.int64), A.indices, A.data)
    kernels._native.find_runs(*csr[:2], None, runs := np.zeros(299, np.uint8))
    results = [((A @ X).copy(order), np.ones(59), np.empty((3, 59))) for _ in range(2)]
    for run, result in zip((None, runs), results, strict=True):
        kernels.select(float, name).subtract_product(csr, run, X, X[:0], *result)
    assert runs.max() == 3 and results[0][0].any()
    assert_array_equal(np.vstack(results[0]), np.vstack(results[1]))


@pytest.mark.parametrize("name", kernels.LANES)
@pytest.mark.parametrize("form", ["rows", "runs", "diagonals"])
def test_one_column_has_the_bits_that_it_has_in_a_block(form, name):
    rng, native = np.random.default_rng(0), kernels._native
    x, y, nodes = (sp.diags([1.0] * 3, [-1, 0, 1], shape=(n, n)) for n in (23, 21, 161))
    A = sp.kronsum(x, y, "csr") if form == "diagonals" else sp.kron(nodes, np.ones((3, 3)), "csr")
    A.data = rng.standard_normal(A.nnz) * 10.0 ** rng.uniform(-9, 9, A.nnz)
    X, csr = rng.standard_normal((2, 483)).T, (A.indptr.astype(np.int64), A.indices, A.data)
    native.find_runs(*csr[:2], None, runs := np.zeros(483, np.uint8))
    native.find_diagonals(csr, 483, start := np.empty(62, np.int64))
    more = [(start, np.empty(start[-1], np.int32), np.empty(8 * start[-1]))] * (form == "diagonals")
    for diagonals in more:
        assert start[-1] > 0
        native.find_diagonals(csr, 483, *diagonals)
    B, found = np.asfortranarray(-(A @ X)), []
    for m in (1, 2):
        R, sums, unit = np.empty((m, 483)).T, np.empty((3, m)), np.full(m, 0.5)
        operands = X[:, :m], X[:0, :m], R, unit, sums, (B[:, :m], -np.ones(m))
        native.subtract_product(name, csr, None if form == "rows" else runs, *operands, *more)
        found.append((R[:, 0], sums[:, 0]))
    assert found[0][0].any()
    assert_array_equal(found[0][0], found[1][0])
    np.testing.assert_allclose(found[0][1], found[1][1], rtol=1e-10)


def test_complex_scalars():
    (A, X, _), Y = cancelling(2, 1.0), cancelling(3, 1.0)[1][:, :2]
    C = sp.csr_matrix((A.data[::-1], A.indices, A.indptr), A.shape)
    B = (A + 1j * C) @ (X + 1j * Y)
    R = residual("numpy", A + 1j * C, X + 1j * Y, B)
    real = sp.bmat([[A, -C], [C, A]])
    wanted = exact.residual(real, np.r_[B.real, B.imag], np.r_[X, Y])
    assert (np.abs(np.r_[R.real, R.imag] - wanted) <= 1e-29 * (abs(real) @ np.abs(np.r_[X, Y]))).all()
