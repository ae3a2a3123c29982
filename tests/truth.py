"""Independent truth: a refined direct solve, errors in extended precision, dense eigenvalues."""

import functools

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support import COMPLEX, data, distribute, gather, rows_of

import distbcg

SMALL = ["bcsstk01", "bcsstk03", "nos1", "nos4", "494_bus", "662_bus", "nos7", "gr_30_30", "nos3", "bcsstk14"]
# The paper's problems with its m and μ.
PAPER = {"poisson": (10, 0.0205), "bcsstk01": (5, 3.417267e3), "662_bus": (5, 5e-3), "nos7": (10, 4.154e-3)}
# SuperLU's settings for a symmetric pattern, which halve the fill.
_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}


def laplacian(*shape):
    lines = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)) for n in shape]
    return sp.csr_matrix(functools.reduce(lambda slow, fast: sp.kronsum(fast, slow), lines))


@functools.cache
def matrix(name):
    if name == "poisson":
        return laplacian(30, 30)
    if name == "s3rmt3m3":
        return sp.csr_matrix(scipy.io.loadmat(data("matrices/s3rmt3m3.mat"))["Problem"]["A"][0, 0])
    return sp.csr_matrix(scipy.io.mmread(data(f"matrices/{name}.mtx"))) * 1.0


def with_phases(A):
    """On complex builds a unitary similarity, so that a missing conjugate shows."""
    if not COMPLEX:
        return A
    D = sp.diags(np.exp(1j * np.arange(A.shape[0])))
    A = D @ A @ D.conj()
    return sp.csr_matrix((A + A.conj().T) / 2)


def random_block(n, m, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, m)) + (1j * rng.random((n, m)) if COMPLEX else 0)


def smallest_eigenvalue(A, jacobi=False):
    scale = 1 / np.sqrt(A.diagonal().real) if jacobi else np.ones(A.shape[0])
    return scipy.linalg.eigvalsh(scale[:, None] * A.toarray() * scale, subset_by_index=[0, 0])[0]


class Truth:
    """The solution of AX = B, refined with residuals in long double."""

    def __init__(self, A, B):
        wide = np.result_type(A.dtype, B.dtype, np.longdouble)
        self.plain = np.result_type(A.dtype, B.dtype, float)
        self.A, self.B = sp.csr_matrix(A).astype(wide), B.reshape(len(B), -1).astype(wide)
        factors = splu(sp.csc_matrix(A).astype(self.plain), **_SYMMETRIC)
        self.X = np.zeros_like(self.B)
        for _ in range(5):
            self.X += factors.solve((self.B - self.A @ self.X).astype(self.plain))

    @functools.cached_property
    def norm(self):
        return self.error(0 * self.B)

    def error_matrix(self, X):
        E = self.X - X.reshape(self.X.shape)
        return (E.conj().T @ (self.A @ E)).astype(self.plain)

    def error(self, X):
        E = self.X - X.reshape(self.X.shape)
        return np.sqrt(np.abs((E.conj() * (self.A @ E)).sum(axis=0))).astype(float)

    def residual(self, X):
        return np.sqrt((np.abs(self.B - self.A @ X.reshape(self.X.shape)) ** 2).sum(axis=0)).astype(float)


def solve(A, B, layout="even", x0=None, **options):
    """Solve with arrays that every rank holds. Returns the result and the whole X."""
    distributed = distribute(A, layout)
    try:
        guess = None if x0 is None else rows_of(distributed, x0)
        result = distbcg.solve(distributed, rows_of(distributed, B), x0=guess, **options)
    finally:
        distributed.destroy()
    X = gather(result.X)
    result.X.destroy()
    return result, X


def traced(A, B, **options):
    """The result, the truth, and the true error of every iterate."""
    truth, errors = Truth(A, B), []
    result, _ = solve(
        A, B, monitor=lambda progress: errors.append(truth.error(gather(progress.X))), **options
    )
    return result, truth, np.array(errors)


def assert_solved(A, B, result, X, rtol=1e-8):
    """Converged, truly so, and within the bounds."""
    truth = Truth(A, B)
    error = truth.error(X)
    assert result.converged, result.reason
    assert (error <= rtol * truth.norm).all()
    assert_bounded(result, error)


def assert_bounded(result, error):
    assert (result.lower <= error * (1 + 1e-6)).all(), (result.lower, error)
    assert (error <= result.upper * (1 + 1e-6)).all(), (error, result.upper)
