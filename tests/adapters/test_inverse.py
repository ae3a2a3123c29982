"""`distbcg.inverse`, alone and inside SciPy's eigensolvers."""

import copy
import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import MPI, ROOT, PETSc, distribute
from truth import laplacian

import distbcg

N = 156
A = sp.csr_matrix(laplacian(12, 13) + sp.diags(np.linspace(0, 0.3, N)))
PHASES = sp.diags(np.exp(1j * np.arange(N)))
B = np.random.default_rng(0).standard_normal((N, 4))
FIXED = sp.csr_matrix(
    sp.diags(np.arange(N) % 50 > 0, dtype=float) @ A + sp.diags(2.0 * (np.arange(N) % 50 == 0))
)
LOWEST = np.linalg.eigvalsh(A.toarray())[:4]


def assert_close(X, expected):
    assert X.shape == expected.shape and X.dtype == expected.dtype
    np.testing.assert_allclose(X, expected, atol=1e-7 * np.abs(expected).max(initial=0))


@pytest.mark.builds
@pytest.mark.parametrize(
    ("whole", "form"),
    [
        (A, sla.aslinearoperator),
        (A.astype("f"), sp.csc_array),
        (laplacian(12, 13).astype(int), sp.csr_matrix.toarray),
        (FIXED, sp.coo_matrix),
        (FIXED, lambda whole: distribute(whole, comm=MPI.COMM_SELF)),
        (PHASES @ FIXED @ PHASES.conj(), sp.csr_array),
        (PHASES @ A @ PHASES.conj(), sla.aslinearoperator),
    ],
)
def test_products_are_those_of_the_inverse(whole, form):
    given = form(whole)
    dtype = PETSc.ScalarType if isinstance(given, PETSc.Mat) else np.result_type(whole.dtype, float)
    Ainv, exact = distbcg.inverse(given), np.linalg.inv(whole.toarray().astype(dtype))
    assert isinstance(Ainv, sla.LinearOperator) and (Ainv.shape, Ainv.dtype) == (exact.shape, dtype)
    for rhs in B, B[:, 0], B[:, :1], B[:, :0], B + 1j * B[::-1], np.arange(N):
        assert_close(Ainv @ rhs, exact @ rhs)
    for rhs in B, B[:, 0] + 1j:
        assert_close(Ainv.H @ rhs, exact.conj().T @ rhs)
        assert_close(rhs.T @ Ainv, rhs.T @ exact)
    assert_close(Ainv @ sp.csr_matrix(B), exact @ B)


@pytest.mark.parametrize("pc", ["auto", "amg", None])
def test_tiny_zero_and_dependent_vectors(pc):
    Ainv, exact = distbcg.inverse(A, pc=pc), np.linalg.solve(A.toarray(), B[:, 0])
    assert not (Ainv @ np.zeros(N)).any()
    scales = np.array([1e-300, 1e-17, 1, 1, 1e200])
    X = Ainv @ np.outer(B[:, 0], [0, *scales])
    assert not X[:, 0].any()
    assert_close(X[:, 1:] / scales, np.outer(exact, np.ones(5)))


@pytest.mark.parametrize("pc", ["auto", "amg"])
def test_eigensolvers(pc):
    Ainv, rough = distbcg.inverse(A, pc=pc), distbcg.inverse(A, pc=pc, rtol=1e-2)
    values, _ = sla.lobpcg(A, B.copy(), M=rough, largest=False, tol=1e-8, maxiter=40)
    np.testing.assert_allclose(np.sort(values), LOWEST, rtol=1e-10)
    values, _ = sla.eigsh(A, 4, sigma=0, OPinv=Ainv, v0=B[:, 0])
    np.testing.assert_allclose(np.sort(values), LOWEST, rtol=1e-7)


def test_failures_raise():
    with pytest.raises(RuntimeError, match="after 2 iterations: the iteration limit"):
        distbcg.inverse(A, pc=None, max_it=2) @ B
    inside = distbcg.inverse(A - 3 * sp.identity(N))
    with pytest.raises(RuntimeError, match="indefinite"):
        sla.eigsh(A, 2, sigma=3, OPinv=inside)
    with pytest.raises(ValueError, match=r"not (symmetric|Hermitian)"):
        distbcg.inverse(A + sp.eye(N, k=2))
    with pytest.raises(TypeError, match="did you mean 'rtol'"):
        distbcg.inverse(A, rtoll=1)


def test_the_set_up_is_kept_until_a_changes():
    whole, iterations = A.copy(), []
    Ainv = distbcg.inverse(whole, pc="amg", monitor=lambda progress: iterations.append(progress.iteration))
    setup, X = Ainv._arrays.driver.cache.setup, Ainv @ B
    assert iterations.count(0) == 1  # one block
    assert_close(Ainv @ (2 * B), 2 * X)
    assert Ainv._arrays.driver.cache.setup is setup
    whole.data *= 2
    assert_close(Ainv @ B, X / 2)


def test_it_lets_go_of_petscs_objects_when_dropped():
    mat = distribute(A, comm=MPI.COMM_SELF)
    Ainv = distbcg.inverse(mat, pc="icc")
    adjoint = Ainv.H
    del Ainv
    assert (adjoint @ B).any() and mat.getRefCount() > 1
    del adjoint
    assert mat.getRefCount() == 1


def test_the_example_in_the_docs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "scipy.md").read_text(), re.S)[1], names)
    assert names["info"] == 0
    assert_close(names["x"], names["X"])
    np.testing.assert_allclose(names["values"].min(), 8 * np.sin(np.pi / 122) ** 2, rtol=1e-7)


def test_copies_are_independent():
    Ainv = distbcg.inverse(A, pc="jacobi")
    X, copies = Ainv @ B, [copy.deepcopy(Ainv), pickle.loads(pickle.dumps(Ainv))]
    del Ainv
    for twin in copies:
        np.testing.assert_array_equal(twin @ B, X)


def graph_laplacian():
    K = laplacian(40, 30)
    return sp.block_diag([K - sp.diags(K @ np.ones(1200)), sp.csr_matrix((1, 1))], "csr")


def test_for_a_graph_laplacian_it_is_a_definite_preconditioner():
    L, X = graph_laplacian(), np.random.default_rng(0).standard_normal((1201, 4))
    with pytest.warns(RuntimeWarning, match="pseudo-inverse") as caught:
        values = sla.lobpcg(
            L, X, M=(M := distbcg.inverse(L, rtol=1e-2)), largest=False, tol=1e-7, maxiter=40
        )[0]
    assert len(caught) == 1 and np.linalg.eigvalsh(X.T @ (M @ X)).min() > 0
    assert np.allclose(np.sort(values), np.linalg.eigvalsh(L.toarray())[:4], atol=1e-9)


def test_it_still_solves_what_has_a_solution_afterwards():
    L, x = graph_laplacian(), np.r_[np.arange(1200) - 599.5, 0]
    M = distbcg.inverse(-L)
    with pytest.warns(RuntimeWarning, match="has no solution"):
        assert (M @ np.ones(1201) < 0).all()
    assert np.allclose(M @ (L @ x), -x, atol=1e-4)


def test_another_singular_matrix_gets_advice_that_a_scipy_user_can_follow():
    D = sp.diags(np.linspace(1, 2, 1200))
    K, b = D @ graph_laplacian()[:-1, :-1] @ D, np.ones(1200)
    with pytest.raises(RuntimeError, match="as null_space, or add a small shift") as caught:
        distbcg.inverse(K, pc="jacobi") @ b
    assert "setNullSpace" not in str(caught.value)
    x = distbcg.inverse(K, null_space=1 / D.diagonal()) @ b
    assert np.allclose(x, np.linalg.pinv(K.toarray(), 1e-12, hermitian=True) @ b, atol=1e-4)
