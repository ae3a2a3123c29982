"""`distbcg.cg` beside SciPy's."""

import inspect

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import WORLD, distribute
from truth import laplacian

import distbcg

N = 72
A = sp.csr_matrix(laplacian(8, 9) + sp.diags(np.arange(N) % 5.0))
PHASES = sp.diags(np.exp(1j * np.arange(N)))
HERMITIAN = sp.csr_matrix(PHASES @ A @ PHASES.conj())
B = np.random.default_rng(0).standard_normal((N, 5))
b, z = B[:, 0], B[:, 0] + 1j * B[:, 1]
JACOBI = sp.diags(1 / A.diagonal())
NEUMANN = sp.csr_matrix(A - sp.diags(A @ np.ones(N)))


class WithPsolve:
    shape, dtype, matvec, psolve = A.shape, A.dtype, A.dot, JACOBI.dot


def passes(matrix, rhs, x, rtol=1e-5, atol=0.0):
    rhs = np.asarray(rhs).reshape(x.shape)
    residual = rhs - matrix @ x.astype(np.clongdouble)
    return (np.linalg.norm(residual, axis=0) <= np.maximum(rtol * np.linalg.norm(rhs, axis=0), atol)).all()


def run(cg, *arguments, **options):
    seen = []
    return *cg(*arguments, callback=lambda x: seen.append(x.copy()) or True, **options), seen


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(cg).parameters.values() for cg in (distbcg.cg, sla.cg))
    assert [(p.name, p.kind, p.default) for p in ours] == [(p.name, p.kind, p.default) for p in theirs]


@pytest.mark.builds
@pytest.mark.parametrize(
    ("matrix", "rhs", "options"),
    [
        (A, b, {}),
        (A.toarray(), list(b), {"rtol": 1e-10}),
        (sp.coo_array(A), b[:, None], {"x0": B[:, 1:2], "rtol": 0, "atol": 1e-3}),
        (A.todense(), sp.csr_matrix(b).T.todense(), {"M": JACOBI.todense()}),
        (A.astype(int), np.arange(N), {"x0": np.ones(N, int)}),
        (A.astype("f"), b, {}),
        (A, b.astype("f"), {}),
        (sla.aslinearoperator(A), b, {"M": sla.aslinearoperator(JACOBI), "x0": "Mb"}),
        (A, b, {"x0": "Mb", "maxiter": np.int64(3)}),
        (WithPsolve(), b, {}),
        (-A, b, {}),
        (A, 0 * b, {"x0": b}),
        (A, A @ b, {"x0": b}),
        (A, b, {"atol": np.inf}),
        (A, b, {"rtol": -1, "atol": 0.1}),
        (NEUMANN, b - b.mean() + 1e-4, {"rtol": 1e-2, "x0": np.ones(N)}),
        (HERMITIAN, z, {"M": JACOBI}),
        (HERMITIAN.toarray(), b, {"x0": b}),
        (sla.aslinearoperator(HERMITIAN), z, {"M": sla.aslinearoperator(JACOBI), "x0": "Mb"}),
        (A, z, {"M": sla.aslinearoperator(HERMITIAN), "maxiter": 5}),
        (np.array([[2.0]]), [3.0], {}),
    ],
)
def test_one_column_takes_scipys_steps(matrix, rhs, options):
    (x, info, seen), (y, expected, theirs) = (run(cg, matrix, rhs, **options) for cg in (distbcg.cg, sla.cg))
    assert (type(x), x.shape, x.dtype, type(info), info) == (type(y), y.shape, y.dtype, int, expected)
    assert [(x.shape, x.dtype) for x in seen] == [(y.shape, y.dtype) for y in theirs]
    np.testing.assert_allclose([*seen, x], [*theirs, y], atol=1e-8)


@pytest.mark.builds
@pytest.mark.parametrize(
    ("matrix", "rhs", "M"),
    [
        (A, np.c_[B, B[:, 0], 0 * b, 1e-9 * b], None),
        (A, B, "amg"),
        (A, B + 1j * B[::-1], "auto"),
        (A, z, lambda r: r / A.diagonal()),
        (HERMITIAN, B, "jacobi"),
        (NEUMANN, B - B.mean(axis=0), None),
        (A.astype("f"), B.astype("f"), None),
        (A.astype("f"), z.astype("F"), None),
        (sla.LinearOperator(A.shape, lambda x: (A @ x).astype("f"), dtype="f"), b, None),
        (A, b, sla.spilu(A.tocsc(), 0.01).solve),
    ],
)
def test_blocks_and_other_types_pass_the_test(matrix, rhs, M):
    before = rhs.copy()
    for tolerances in {}, {"rtol": 0, "atol": 1e-4}:
        x, info, seen = run(distbcg.cg, matrix, rhs, M=M, **tolerances)
        assert (info, x.shape, x.dtype) == (0, rhs.shape, np.result_type(matrix.dtype, rhs))
        assert passes(matrix if sp.issparse(matrix) else A, rhs, x, **tolerances) and (rhs == before).all()
        np.testing.assert_array_equal(seen[-1], x)


def test_info_is_zero_only_if_the_returned_x_passes():
    assert distbcg.cg(A, b, maxiter=0)[1] == 1
    assert distbcg.cg(A, B, maxiter=4)[1] == 4
    assert distbcg.cg(A, b, maxiter=len(run(sla.cg, A, b)[2]))[1] == 0
    line, penalised = laplacian(200), A + sp.diags(np.r_[1e20, np.zeros(N - 1)])
    for matrix, rhs, rtol, why in [
        (line.astype("f"), np.ones(200, "f") / 3, 1e-5, "rounding to float32"),
        (A, b, 1e-18, "rounding to float64"),
        (A - 3 * sp.identity(N), b, 1e-5, "indefinite"),
        (NEUMANN, B + 1, 1e-5, "singular"),
    ]:
        with pytest.warns(RuntimeWarning, match=why):
            x, info = distbcg.cg(matrix, rhs, rtol=rtol)
        assert info > 0 and not passes(matrix, rhs, x, rtol)
    x, info = distbcg.cg(penalised, b)
    assert info == 0 and passes(penalised, b, x)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_squares_neither_vanish_nor_overflow(scale):
    x, info = distbcg.cg(A, scale * b)
    assert info == 0 and passes(A, b, x / scale)
    assert distbcg.cg(A, scale * b, maxiter=2)[1] == 2


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"A": A[1:]}, ValueError),
        ({"A": [[1.0]]}, TypeError),
        ({"b": b[1:]}, ValueError),
        ({"b": b[None]}, ValueError),
        ({"x0": b[1:]}, ValueError),
        ({"x0": B}, ValueError),
        ({"M": JACOBI.tocsr()[1:, 1:]}, ValueError),
        ({"M": 3}, TypeError),
        ({"M": HERMITIAN}, TypeError),
        ({"atol": -1}, ValueError),
        ({"atol": None}, ValueError),
        ({"atol": "legacy"}, ValueError),
        ({"maxiter": 1e3}, TypeError),
        ({"callback": lambda x: 1 / 0}, ZeroDivisionError),
    ],
)
@pytest.mark.filterwarnings("ignore::Warning")
def test_errors_are_scipys(arguments, error):
    for cg in distbcg.cg, sla.cg:
        with pytest.raises(error):
            cg(**{"A": A, "b": b, **arguments})


@pytest.mark.parametrize("bad", [{"b": np.nan * b}, {"x0": "mb"}, {"x0": "Mb", "M": "amg"}, {"maxiter": -1}])
def test_what_scipy_lets_pass_is_refused(bad):
    with pytest.raises(ValueError):
        distbcg.cg(**{"A": A, "b": b, **bad})


@pytest.mark.mpi
def test_each_rank_has_its_own_system():
    mine = laplacian(20 + WORLD.rank, 20)
    rhs = np.ones((mine.shape[0], 1 + WORLD.rank))
    for M in [None, "amg", "cholesky"][WORLD.rank :]:
        x, info = distbcg.cg(mine, rhs, M=M)
        assert info == 0 and passes(mine, rhs, x)
        assert passes(mine, rhs, distbcg.inverse(mine, pc=M) @ rhs)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="distributed"):
            distbcg.cg(distribute(A), b)
