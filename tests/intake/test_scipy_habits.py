"""A and pc as SciPy has them, and X as an array."""

import gc
import types

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu, splu
from support import COMPLEX, WORLD, PETSc, distribute, gather, rows_of
from truth import assert_solved, laplacian, random_block, smallest_eigenvalue, with_phases

import distbcg

SCALE = sp.diags(np.linspace(1, 30, 72))
REAL = sp.csr_matrix(SCALE @ laplacian(8, 9) @ SCALE)
A, B = with_phases(REAL), random_block(72, 3)
D = 1 / REAL.diagonal()
LAST = WORLD.rank == WORLD.size - 1


class Mine(ValueError):
    pass


def operator(matvec, matmat=None, dtype=A.dtype):
    return LinearOperator(A.shape, matvec, matmat=matmat, dtype=dtype)


def vectors_only(function):
    def matvec(x):
        assert x.ndim == 1
        return function(x)

    return matvec


class Subclass(LinearOperator):
    def _matmat(self, X):
        return A @ X


def solved(given, whole=A, **options):
    result = distbcg.solve(given, B, **options)
    assert_solved(whole, B, result, result.array)
    return result


@pytest.mark.parametrize(
    ("given", "path"),
    [
        (aslinearoperator(A), "blocks"),
        (operator(A.dot, A.dot), "blocks"),
        (Subclass(A.dtype, A.shape), "blocks"),
        (0.5 * (aslinearoperator(A) + operator(A.dot, A.dot)), "blocks"),
        (aslinearoperator(A.T).T, "blocks"),
        (LinearOperator(A.shape, A.T.dot, vectors_only(A.conj().dot), A.T.dot).T, "columns"),
        (operator(vectors_only(A.dot)), "columns"),
        (0.5 * (aslinearoperator(A) + operator(vectors_only(A.dot))), "columns"),
        (types.SimpleNamespace(shape=A.shape, matvec=lambda x: (A @ x)[:, None]), "columns"),
    ],
)
def test_an_operator_gets_blocks_only_if_it_has_a_matmat(given, path):
    ran = solved(given, pc="auto").statistics
    assert (ran.product_path, ran.pc_type) == (f"LinearOperator, by {path}", "none")


@pytest.mark.parametrize(
    "pc", [pytest.param("auto", marks=pytest.mark.builds), "amg", "icc", "gamg", "bjacobi"]
)
@pytest.mark.parametrize("fill", [0, 0.5])
def test_an_array_takes_any_preconditioner(pc, fill):
    whole = REAL.toarray() + fill
    solved(whole, sp.csr_matrix(whole), pc=pc)


@pytest.mark.parametrize("fill", [0, 1])
@pytest.mark.parametrize("form", [np.matrix, np.int16, np.float16, lambda a: np.repeat(a, 2, 1)[:, ::2]])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_arrays_of_any_type_and_layout(form, fill):
    whole = laplacian(8, 9).toarray() + fill
    solved(form(whole), sp.csr_matrix(whole))


@pytest.mark.parametrize(
    ("pc", "way"),
    [
        (sp.diags(D), "fused"),
        (sp.diags([1e-9 * D[:-1], D, 1e-9 * D[:-1]], [-1, 0, 1]), "blocks"),
        (np.diag(D), "blocks"),
        (operator(lambda r: D * r, lambda R: D[:, None] * R, float), "blocks"),
        (operator(lambda r: D * r), "columns"),
        (lambda r: D * r, "columns"),
        (lambda r: list(D * r), "columns"),
    ],
)
def test_a_preconditioner_applies_the_inverse(pc, way):
    result, jacobi = solved(A, pc=pc), solved(A, pc="jacobi")
    assert abs(result.iterations - jacobi.iterations) <= 1 < solved(A).iterations - jacobi.iterations
    assert result.statistics.pc_type == "function" and way in result.statistics.pc_application


@pytest.mark.builds
def test_pyamg_and_a_real_factor():
    whole, rhs = laplacian(40, 40), random_block(1600, 4)
    factor = LinearOperator(whole.shape, splu(whole.tocsc()).solve, dtype=float)
    for pc, most in (pyamg.smoothed_aggregation_solver(whole).aspreconditioner(), 15), (factor, 3):
        result = distbcg.solve(aslinearoperator(whole), rhs, pc=pc)
        assert_solved(whole, rhs, result, result.array)
        assert result.iterations <= most


def test_functions_may_change_and_keep_their_argument_and_reuse_their_result():
    kept, buffer = [], np.empty(72, B.dtype)

    def product(x):
        buffer[:] = A @ x
        x[:] = np.nan
        return buffer

    def pc(r):
        kept.append((r, (D * r).copy()))
        r *= D
        return r

    solved(operator(product), pc=pc)
    assert all((now == then).all() for now, then in kept)


def test_a_preconditioner_in_single_precision_and_a_negative_system():
    solved(A, pc=lambda r: (D * r).astype(np.complex64 if COMPLEX else np.float32))
    for pc in sp.diags(-D), np.diag(D), np.diag(-D):
        result = distbcg.solve(aslinearoperator(-A), -B, pc=pc)
        assert_solved(A, B, result, result.array)


@pytest.mark.parametrize("role", ["A", "pc"])
@pytest.mark.parametrize("call", [1, 2, 4, 7, 30])
def test_the_users_exception_comes_through_and_the_solver_survives(role, call, capfd):
    calls = []

    def failing(x):
        calls.append(None)
        if len(calls) == call:
            raise Mine
        return A @ x if role == "A" else D * x

    given, pc = (operator(failing), "auto") if role == "A" else (A, failing)
    with distbcg.BlockCG(given, pc=pc) as solver:
        with pytest.raises(Mine):
            solver.solve(B)
        result = solver.solve(B)
    assert_solved(A, B, result, result.array)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("given", "pc", "error", "text"),
    [
        (A, lambda r: None, TypeError, "pc must return an array"),
        (A, lambda r: r[1:], ValueError, r"pc returned the shape \(71,\)"),
        (A, lambda r: 1.0, ValueError, "pc returned the shape"),
        (A, operator(lambda r: r, lambda R: R.T), ValueError, "pc returned the shape"),
        (A, sp.identity(71), ValueError, "pc has the shape"),
        (A, D, ValueError, "pc has the shape"),
        (A, distbcg.AMG, TypeError, "pc must be"),
        (A, spilu(A.tocsc(), 0.1).solve, ValueError, "not symmetric"),
        (aslinearoperator(sp.tril(A)), None, ValueError, "not (symmetric|Hermitian)"),
        (operator(A.dot, (2 * A).dot), None, ValueError, "matmat and matvec differ"),
        (operator(lambda x: x * np.nan), None, ValueError, "NaN"),
        (aslinearoperator(A), "jacobi", ValueError, "needs the entries"),
        (aslinearoperator(A), "amg", ValueError, "needs the entries"),
        (aslinearoperator(A[1:]), None, ValueError, "square"),
        (D, None, ValueError, "square"),
        (np.full(A.shape, "1"), None, TypeError, "numbers"),
        (A.dot, None, TypeError, "LinearOperator"),
    ],
)
def test_bad_operators(given, pc, error, text):
    with pytest.raises(error, match=text):
        distbcg.solve(given, B, pc=pc)


@pytest.mark.skipif(COMPLEX, reason="needs a real build")
def test_an_imaginary_part_is_never_dropped():
    for given, pc in (operator(lambda x: 1j * x), None), (A, lambda r: 1j * r), (A.toarray() + 0j, None):
        with pytest.raises(TypeError, match="complex"):
            distbcg.solve(given, B, pc=pc)


def test_indefinite_and_failing_operators_give_a_reason():
    signs = np.where(np.arange(72) % 3, 1, -1)
    shifted = aslinearoperator(A - 100 * sp.identity(72))
    assert distbcg.solve(shifted, B).reason is distbcg.Reason.INDEFINITE_MATRIX
    for pc in sp.diags(signs * D), lambda r: signs * D * r:
        assert distbcg.solve(A, B, pc=pc).reason is distbcg.Reason.INDEFINITE_PC
    assert distbcg.solve(A, B, pc=lambda r: np.nan * r).reason is distbcg.Reason.PC_FAILED


def test_a_diagonal_matrix_is_read_again_when_it_changes():
    inverse = sp.diags(D, format="csr")
    with distbcg.BlockCG(REAL, pc=inverse, mu="certify") as solver:
        before = solver.solve(B)
        inverse.data /= 4
        after = solver.solve(B)
    assert_solved(REAL, B, after, after.array)
    assert after.certified and after.mu <= smallest_eigenvalue(REAL, jacobi=True) / 4 < before.mu


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_kept_solver_notices_changes(form):
    whole, inverse = A.toarray(), np.diag(D)
    with distbcg.BlockCG(form(whole), pc=inverse) as solver:
        assert solver.solve(B).statistics.probe and not solver.solve(B).statistics.probe
        whole += 0.5
        result = solver.solve(B)
        assert_solved(sp.csr_matrix(whole), B, result, result.array)
        inverse[0, 0] *= 1e-3
        assert solver.solve(B).statistics.probe
        inverse[0, 1:] = D[1:]
        with pytest.raises(ValueError, match="not symmetric"):
            solver.solve(B)


@pytest.mark.mpi
@pytest.mark.builds
@pytest.mark.parametrize("layout", ["uneven", "empty"])
def test_with_a_distributed_matrix_pc_acts_on_this_ranks_rows(layout):
    mat, calls = distribute(A, layout), []
    mine, rhs = rows_of(mat, D), rows_of(mat, B)

    def failing(r):
        calls.append(WORLD.allreduce(1))
        if LAST and len(calls) == 20:
            raise Mine
        return mine * r

    with pytest.raises(Mine):
        distbcg.solve(mat, rhs, pc=failing)
    diagonal = sp.csr_matrix(np.diag(mine))
    for pc in failing, diagonal, diagonal if LAST else lambda r: mine * r:
        result = distbcg.solve(mat, rhs, pc=pc)
        assert_solved(A, B, result, np.concatenate(WORLD.allgather(result.array)))
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="its own rows"):
            distbcg.solve(mat, rhs, pc=sp.diags(D))
        with pytest.raises(ValueError, match="on rank 0 but"):
            distbcg.solve(mat, rhs, pc=failing if LAST else None)


def forms(mat):
    """B, out, and whether the array has one dimension."""
    rows, vec = rows_of(mat, B).astype(PETSc.ScalarType), mat.createVecLeft()
    vec.setArray(rows[:, 0])
    dense = PETSc.Mat().createDense((mat.getSizes()[0], (PETSc.DECIDE, 3)))
    yield from [(rows, None, False), (rows[:, :1], None, False), (rows[:, 0], None, True), (vec, None, True)]
    yield from [(rows, np.empty_like(rows), False), (rows, dense, False), (vec, vec.duplicate(), True)]


@pytest.mark.mpi
@pytest.mark.builds
def test_the_array_outlives_x_the_result_and_later_solves():
    mat, arrays = distribute(A, "empty"), []
    for rhs, out, is_flat in forms(mat):
        result = distbcg.solve(mat, rhs, out=out)
        expected = rows_of(mat, gather(result.X))
        if isinstance(out, PETSc.Mat):
            assert result.array.ndim == 2
        result.X.destroy()
        assert result.array.ndim == 2 - is_flat and (result.array is out) == isinstance(out, np.ndarray)
        arrays.append((result.array, expected))
    del result
    gc.collect()
    distbcg.solve(mat, rows_of(mat, 2 * B))
    for array, expected in arrays:
        np.testing.assert_array_equal(array, expected.reshape(array.shape))


def test_the_array_is_no_copy_and_holds_a_large_mapping():
    rhs = random_block(72, 4000)
    result = distbcg.solve(sp.identity(72), rhs, x0=rhs, max_it=0, time_limit=0)
    array = result.array
    assert np.shares_memory(array, result.X.getDenseArray())
    result.X.destroy()
    del result
    gc.collect()
    np.testing.assert_array_equal(array, rhs)


def test_there_is_no_array_of_an_out_that_is_gone():
    out = PETSc.Mat().createDense(B.shape, comm=PETSc.COMM_SELF)
    result = distbcg.solve(A, B, out=out)
    out.destroy()
    with pytest.raises(ValueError, match="before destroying"):
        result.array  # noqa: B018
