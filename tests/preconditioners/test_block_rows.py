"""Products of block rows, and the matrices that the compiled cycle reads, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from distbcg.preconditioners.multigrid import block_rows, prepared
from distbcg.preconditioners.multigrid.block_rows import BlockRows, added, adjoint, in_blocks, product
from distbcg.preconditioners.multigrid.levels import Level


def blocks(rows, columns, height, width, density=0.1, seed=0):
    """With the columns of each row in any order."""
    rng = np.random.default_rng([seed, rows, height, width])
    picks = [rng.permutation(np.flatnonzero(rng.random(columns) < density)) for _ in range(rows)]
    column = np.concatenate(picks).astype(np.int32)
    value = rng.standard_normal(len(column) * height * width)
    return BlockRows(np.r_[0, np.cumsum(list(map(len, picks)))], column, value, columns, height, width)


def dense(A):
    return A.csr().toarray()


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 3, 6), (6, 3, 6), (6, 6, 6), (2, 2, 3), (3, 2, 3), (1, 4, 7)]
)
@pytest.mark.parametrize("density", [0.0, 0.05, 0.7])  # the last outgrows the first room
def test_a_product_and_the_next_on_its_pattern(shape, density):
    A, B = blocks(40, 50, *shape[:2], density), blocks(50, 90, *shape[1:], 0.03)
    assert_allclose(dense(C := product(A, B)), dense(A) @ dense(B), atol=1e-13)
    A = A._replace(value=np.cos(A.value) * (A.value > 0))
    again = product(A, B, pattern=C)
    assert again.column is C.column
    assert_allclose(dense(again), dense(A) @ dense(B), atol=1e-13)


@pytest.mark.parametrize(
    ("size", "is_compiled"), [(1, True), (2, True), (3, True), (5, True), (6, True), (1, False)]
)
@pytest.mark.parametrize("is_lower", [False, True])
def test_a_product_with_another_diagonal(is_lower, size, is_compiled, monkeypatch):
    monkeypatch.setattr(block_rows, "is_compiled", lambda: is_compiled)
    A, B = blocks(30, 36, size, size, 0.3), blocks(30 if is_lower else 36, 20, size, 6 if size > 1 else 1)
    left, diagonal = np.random.default_rng(0).random((2, 30 * size))
    edited = np.tril(dense(A))[:, : 30 * size] if is_lower else dense(A)
    np.fill_diagonal(edited, diagonal)
    C = product(A, B, diagonal=diagonal, is_lower=is_lower, left=left)
    assert_allclose(dense(C), left[:, None] * edited @ dense(B), atol=1e-13)
    assert_array_equal(A.diagonal(), dense(A).diagonal())


@pytest.mark.parametrize("shape", [(1, 1), (3, 6), (2, 2)])
def test_sums_transposes_and_chosen_rows(shape):
    A, B, rows = blocks(20, 31, *shape), blocks(20, 31, *shape, seed=1), np.array([7, 2, 2, 19])
    assert_array_equal(dense(added(A, B)), dense(A) + dense(B))
    assert_array_equal(dense(adjoint(A)), dense(A).T)
    assert_array_equal(dense(A.take(rows)), np.vstack(np.array(np.split(dense(A), 20))[rows]))


@pytest.mark.parametrize("is_full", [True, False])
def test_scalar_rows_become_blocks(is_full):
    A = blocks(20, 25, 3, 3, 0.2).csr().sorted_indices()
    A = A if is_full else sp.csr_matrix(A.toarray() * (A.toarray() > 0))
    found = in_blocks(block_rows.scalar_rows((A.indptr, A.indices, A.data), 75), 3)
    assert_array_equal(dense(found), A.toarray())
    assert (found.rows, found.height, found.value is A.data) == (20, 3, is_full)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (3, 6)])
def test_the_transfer_is_the_lower_triangle_times_the_interpolation(shape, real):
    rng, n = np.random.default_rng(0), 70 * shape[0]
    A, P = blocks(70, 80, shape[0], shape[0]), blocks(70, 90, *shape, 0.03)
    (diagonal, smoother), right = 1 + rng.random((2, n)), rng.random(90 * shape[1])
    scale, is_border = rng.random(80 * shape[0]) * (rng.random(80 * shape[0]) < 0.9), rng.random(n) < 0.3
    level = Level(A, None, diagonal, scale, smoother, P, None, right)
    start, column, value = prepared._trimmed(prepared._transfer(level, np.flatnonzero(is_border), real))
    lower = np.tril(dense(A)[:, :n], -1) + np.diag(is_border * smoother * diagonal)
    wanted = scale[:n, None] * lower @ dense(P) * right
    assert value.dtype == real and not (np.diff(start) % 2).any()
    got = sp.csr_matrix((value, column, start), wanted.shape).toarray()
    assert_allclose(got, wanted, atol=100 * np.finfo(real).eps)
    assert_array_equal(got != 0, wanted != 0)
