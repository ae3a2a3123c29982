"""Right-hand sides, sizes and layouts that break naive block methods."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import PETSc, distribute, gather, rows_of
from truth import Truth, assert_solved, laplacian, matrix, random_block, solve, with_phases

import distbcg

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

N = 63
A = with_phases(sp.csr_matrix(laplacian(7, 9) + sp.diags(np.linspace(0, 1, N))))
R = random_block(N, 4)
EIGENVECTORS = np.linalg.eigh(A.toarray())[1]
BLOCKS = {
    "zero column": R * [1, 0, 1, 0],
    "equal": R[:, [0, 0, 1, 0]],
    "dependent": np.c_[R[:, :2], R[:, 0] - 3 * R[:, 1]],
    "nearly dependent": np.c_[R[:, 0], R[:, 0] + 1e-10 * R[:, 1]],
    "eigenvectors": np.c_[EIGENVECTORS[:, 0], R[:, 0], EIGENVECTORS[:, -1]],
    "one eigenvector": EIGENVECTORS[:, 5:6],
    "krylov": np.c_[R[:, 0], A @ R[:, 0], A @ (A @ R[:, 0])],
    "unit vectors": np.eye(N)[:, :6],
    "exhausting": random_block(N, 40),
    "square": np.eye(N),
    "wider than tall": random_block(N, 70),
}


@pytest.mark.parametrize(("pc", "layout"), [(None, "empty"), ("jacobi", "uneven"), ("sor", "even")])
@pytest.mark.parametrize("name", BLOCKS)
def test_hard_blocks_are_solved(name, pc, layout):
    B = BLOCKS[name]
    result, X = solve(A, B, layout, pc=pc, block_size=B.shape[1])
    assert_solved(A, B, result, X)
    assert not X[:, ~B.any(axis=0)].any()


@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("method", ["dr-bcg", "bcg", "lanczos"])
def test_a_zero_block_gives_zero_at_once_whatever_the_guess(stop, method):
    result, X = solve(A, 0 * R, x0=R, stop=stop, method=method)
    assert (result.converged, result.iterations) == (True, 0)
    assert not X.any() and not result.upper.any()


@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("power", [465, 1000])
def test_scales_of_columns_change_nothing(stop, power):
    scales = 2.0 ** np.array([-power, 0, power, 20])
    plain, X = solve(A, R, stop=stop, pc="jacobi")
    scaled, Y = solve(A, R * scales, stop=stop, pc="jacobi")
    assert scaled.converged and scaled.iterations == plain.iterations
    assert_allclose(Y / scales, X, rtol=1e-5)
    assert_allclose(scaled.upper / scales, plain.upper, rtol=1e-3)


@pytest.mark.parametrize("pc", [None, "jacobi", "icc"])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_matrix_does_not_matter(scale, pc):
    if pc == "icc" and scale < 1:
        pc = "sor"  # PETSc's factorisations take tiny pivots for zero
    assert_solved(scale * A, R, *solve(scale * A, R, pc=pc))


@pytest.mark.parametrize("exact", [[0, 2], [0, 1, 2, 3]])
def test_a_guess_that_is_exact_in_some_or_all_columns(exact):
    x0 = np.zeros_like(R)
    x0[:, exact] = Truth(A, R).X[:, exact]
    assert_solved(A, R, *solve(A, R, x0=x0))
    assert (solve(A, R, x0=x0, mu=0.1)[0].iterations == 0) == (len(exact) == 4)


@pytest.mark.parametrize("pc", [None, "jacobi", "icc", "cholesky"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 3), (2, 1), (2, 2), (3, 2), (3, 5), (5, 4)])
def test_tiny_systems(n, m, pc):
    tiny, B = laplacian(n) * 0.3, random_block(n, m)
    assert_solved(tiny, B, *solve(tiny, B, pc=pc))


@pytest.mark.parametrize("method", ["dr-bcg", "lanczos"])
@pytest.mark.parametrize("values", [[2.0], [1.0, 3.0], [1.0, 3.0, 1e4]])
def test_few_distinct_eigenvalues_exhaust_the_krylov_space(values, method):
    diagonal = sp.diags(np.resize(values, N))
    result, X = solve(diagonal, R, method=method)
    assert result.iterations <= len(values) + 1
    assert_solved(diagonal, R, result, X)


def test_a_rank_deficient_block_on_an_ill_conditioned_matrix():
    K, b = matrix("bcsstk03"), random_block(112, 2)
    B = np.c_[b, b[:, 0], 0 * b[:, 0], K @ b[:, 1], 1e12 * b[:, 1]]
    result, X = solve(K, B, pc="jacobi", mu="certify")
    assert result.certified and result.statistics.qr_fallbacks > 0
    assert_solved(K, B, result, X)


def test_array_layouts_and_types_give_the_same_result():
    whole = np.random.default_rng(0).integers(-9, 9, (N, 3))
    strided = np.zeros((2 * N, 6))
    strided[::2, ::2] = whole
    frozen = whole.astype(float)
    frozen.flags.writeable = False
    _, expected = solve(A, whole.astype(float))
    for B in (whole, whole.astype(np.int8), np.asfortranarray(whole, np.float32), strided[::2, ::2], frozen):
        assert_array_equal(solve(A, B, x0=np.zeros((N, 3), np.uint8))[1], expected)


@pytest.mark.parametrize("product", ["auto", "petsc"])
@pytest.mark.parametrize("block_size", [1, 3, 64, "auto"])
def test_groups_are_solved_and_retired(block_size, product):
    B = random_block(N, 70)
    B[:, 3:6] = 0
    result, X = solve(A, B, "uneven", block_size=block_size, product=product, pc="jacobi")
    assert_solved(A, B, result, X)
    assert result.history.upper.shape == (result.iterations + 1, 70)
    assert_array_equal(result.history.upper[-1], result.upper)
    if block_size == 3:
        assert not result.column_iterations[3:6].any() and result.column_iterations[:3].all()


def test_a_group_does_not_depend_on_its_neighbours():
    together, X = solve(A, R, block_size=2, mu=0.1)
    alone, Y = solve(A, R[:, 2:], mu=0.1)
    assert together.column_iterations[2] == alone.iterations
    assert_allclose(X[:, 2:], Y, rtol=1e-9)


def test_out_and_guess():
    distributed = distribute(A, "uneven")
    B, guess = rows_of(distributed, R), rows_of(distributed, R).copy()
    sizes = (distributed.getSizes()[0], (PETSc.DECIDE, 4))
    out = PETSc.Mat().createDense(sizes)
    out.setDenseLDA(len(B) + 3)
    out.setUp()
    out.assemble()
    assert out.norm() == 0
    result = distbcg.solve(distributed, B, x0=guess, out=out)
    assert result.X is out and out.norm() > 0
    assert_array_equal(guess, B)
    assert_solved(A, R, result, gather(out))
    assert distbcg.solve(distributed, B, x0=out, out=out, mu=0.1, rtol=1e-6).iterations == 0
    fresh = PETSc.Mat().createDense(sizes)
    assert distbcg.solve(distributed, B, out=fresh).X.norm() == pytest.approx(np.linalg.norm(gather(out)))
    array = np.empty(B.shape, PETSc.ScalarType)
    result = distbcg.solve(distributed, out, out=array)
    assert_solved(A, gather(out), result, gather(result.X))
    assert_array_equal(array, rows_of(distributed, gather(result.X)))


def test_a_vec_gives_a_vec_whose_cached_norm_is_fresh():
    distributed = distribute(A, "empty")
    x, b = distributed.createVecs()
    b.setArray(rows_of(distributed, R[:, 0]))
    assert x.norm() == 0
    assert distbcg.solve(distributed, b, out=x).X is x
    assert x.norm() == pytest.approx(np.linalg.norm(gather(x)))
    result = distbcg.solve(distributed, b)
    assert isinstance(result.X, PETSc.Vec)
    assert_solved(A, R[:, 0], result, gather(result.X))
