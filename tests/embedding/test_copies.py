"""No answer rests on a copy of A that is not A."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import shell
from support import COMPLEX, WORLD, PETSc, distribute, gather, row_counts, rows_of, run
from truth import Truth, assert_bounded, assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg._base import capi
from distbcg.analysis import reordering
from distbcg.blocks import entries
from distbcg.blocks.redistribution import Redistribution

pytestmark = pytest.mark.builds
mpi = pytest.mark.mpi

N = 72
A = with_phases(laplacian(8, 9))
B = random_block(N, 3)
SHIFTED = sp.csr_matrix(A + sp.eye(N))
MATOP_MULT = 3


def solved(operator, whole, rhs=B, **options):
    result = distbcg.solve(operator, rows_of(operator, rhs), **options)
    assert_solved(whole, rhs, result, gather(result.X))
    return result


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.skipif(COMPLEX, reason="a stored triangle is not copied")
@pytest.mark.parametrize(
    ("size", "below", "layout"),
    [(2, 0.0, "uneven"), pytest.param(3, 7.0, "empty", marks=mpi), (6, 0.0, "even")],
)
def test_sbaij_is_read_as_its_product_reads_it(size, below, layout):
    coupling = np.eye(size) + 0.1 / (1 + np.add.outer(range(size), range(size)))
    whole = sp.csr_matrix(sp.kron(laplacian(3, 4), coupling))
    rows = (size * row_counts(12, layout)[WORLD.rank], 12 * size)
    operator = PETSc.Mat().createSBAIJ((rows, rows), size, nnz=None)
    operator.setUp()
    blocks = whole.toarray().reshape(12, size, 12, size)
    for i in range(*(edge // size for edge in operator.getOwnershipRange())):
        for j in range(i, 12):
            block = np.where(np.tri(size, k=-1) * (i == j), below, blocks[i, :, j])
            if block.any():
                operator.setValuesBlocked([i], [j], block)
    operator.assemble()
    result = solved(operator, whole, random_block(12 * size, 3), pc="jacobi", mu="certify")
    assert result.certified and not result.warnings
    assert solved(operator, whole, random_block(12 * size, 3), pc="cholesky").iterations <= 2


@pytest.fixture
def overridden():
    """Makes a Mat that stores one matrix and multiplies by another, as MatSetOperation can."""
    kept = []

    def make(stored, used, kind="aij"):
        mat, other = distribute(stored, "uneven").convert(kind), distribute(used, "uneven")
        pointer = ctypes.c_void_p

        @ctypes.CFUNCTYPE(ctypes.c_int, pointer, pointer, pointer)
        def mult(_, x, y):
            return capi.function("MatMult")(pointer(other.handle), pointer(x), pointer(y))

        assert capi.function("MatSetOperation")(pointer(mat.handle), MATOP_MULT, mult) == 0
        kept.append(mult)
        return mat

    return make


@pytest.mark.parametrize(
    "options",
    [{"product": "petsc"}, {"kernel": "numpy"}, *({"pc": pc} for pc in ("jacobi", "amg", "auto", "sor"))],
    ids=str,
)
def test_a_product_that_is_not_the_stored_entries_is_used_instead(overridden, options):
    result = solved(overridden(A, SHIFTED), SHIFTED, **options)
    assert warns(result, "used only the product")


@mpi
def test_entries_first_read_by_the_check_at_exit_are_checked_too(overridden):
    operator = overridden(A, SHIFTED)
    result = distbcg.solve(operator, rows_of(operator, B[:, 0]), pc="sor", mu=1e-3, rtol=1e-17)
    assert not result.converged and warns(result, "used only the product")
    error = Truth(SHIFTED, B[:, 0]).error(gather(result.X))
    assert_bounded(result, error)
    assert error < 1e-13


def test_neither_a_sign_nor_a_proof_nor_lanczos_rests_on_such_entries(overridden):
    solved(overridden(-A, A), A, B[:, :1])
    solved(overridden(A, SHIFTED, "dense"), SHIFTED)
    with pytest.raises(ValueError, match="cannot certify mu: the entries"):
        solved(overridden(SHIFTED, A), A, mu="certify")
    operator = overridden(A, SHIFTED)
    ritz = distbcg.block_lanczos(operator, rows_of(operator, B), 24, reorthogonalize=True).ritz_values()
    np.testing.assert_allclose(ritz.min(), np.linalg.eigvalsh(SHIFTED.toarray())[0])


def badly_scaled(matrix):
    scale = sp.diags(10.0 ** np.random.default_rng(0).uniform(-40, 40, N))
    return sp.csr_matrix(scale @ matrix @ scale)


@mpi
def test_a_difference_is_seen_among_rows_of_any_size(overridden):
    smallest = np.argmin(badly_scaled(A).diagonal().real)
    used = badly_scaled(A + sp.diags(1e-9 * (np.arange(N) == smallest)))
    operator = overridden(badly_scaled(A), used)
    assert warns(distbcg.solve(operator, rows_of(operator, B), pc="jacobi", max_it=2), "only the product")


@pytest.mark.parametrize("kind", ["aij", "baij", "dense"])
@pytest.mark.parametrize("product", ["auto", "petsc"])
def test_scaling_penalties_and_fixed_rows_raise_no_alarm(kind, product):
    is_fixed = np.arange(N) % 9 == 0
    one_sided = sp.diags(1e14 * ~is_fixed) @ A + sp.diags(1.0 * is_fixed)
    for whole in (badly_scaled(A), A + sp.diags(1e30 * is_fixed), one_sided):
        operator = distribute(whole, "empty", block=2).convert(kind)
        result = distbcg.solve(operator, rows_of(operator, B), pc="jacobi", product=product, max_it=2)
        assert not warns(result, "entries") and not warns(result, "changed")


@mpi
def test_a_renumbered_copy_is_checked(monkeypatch):
    order = np.random.default_rng(0).permutation(N)
    whole, honest = A[order][:, order], Redistribution.matrix

    def faulty(self, matrix):
        moved = honest(self, matrix)
        moved.shift(0.5)
        return moved

    monkeypatch.setattr(reordering, "LEAST_ROWS", 1)
    scatter = iter([9, 1] * 2)
    monkeypatch.setattr(reordering.Reordering, "_scatter", lambda self, matrix: next(scatter))
    monkeypatch.setattr(reordering.Reordering, "_halo_share", lambda self, matrix: 0)
    if (result := solved(distribute(whole), whole)).statistics.numbering == "as given":
        pytest.skip("only the compiled kernels renumber")
    assert not result.warnings
    monkeypatch.setattr(Redistribution, "matrix", faulty)
    assert solved(distribute(whole), whole).statistics.numbering == "as given"


@pytest.mark.parametrize(
    ("is_shell", "options"),
    [(False, {"mu": "certify"}), (False, {"pc": "sor"}), (False, {"product": "petsc"}), (True, {"mu": 1.0})],
    ids=str,
)
def test_a_matrix_that_a_monitor_changes(is_shell, options):
    operator, calls = distribute(SHIFTED, "uneven"), []

    def monitor(progress):
        calls.append(progress.iteration)
        if len(calls) == 4:
            operator.shift(-1)

    result = solved(shell(operator) if is_shell else operator, A, monitor=monitor, **options)
    assert warns(result, "A changed during the solve, which went on")
    assert result.certified == (options.get("mu") == "certify")


@mpi
def test_a_matrix_that_never_rests_is_not_called_solved():
    operator, shifts = distribute(A), []

    def monitor(progress):
        if progress.iteration == 1:
            shifts.append(operator.shift(1))

    result = distbcg.solve(operator, rows_of(operator, B), monitor=monitor, mu="certify")
    assert result.reason is distbcg.Reason.STOPPED and warns(result, "A changed")
    assert_bounded(result, Truth(A + len(shifts) * sp.eye(N), B).error(gather(result.X)))


@mpi
def test_a_product_that_rounds_differently_each_time_is_no_change():
    rng = np.random.default_rng(WORLD.rank)
    noisy = shell(distribute(A), lambda y: y * (1 + 1e-13 * rng.standard_normal(len(y))))
    assert not solved(noisy, A).warnings


def test_the_checks_take_two_products_a_solve_whatever_its_width():
    operator, count = distribute(A), []
    counting = shell(operator, lambda y: count.append(1) or y)
    extra = []
    with distbcg.BlockCG(counting, mu=0.1, max_it=0, block_size=2) as solver:
        for m in (1, 1, 70, 140):
            count.clear()
            solver.solve(np.zeros((operator.getLocalSize()[0], m)))
            extra.append(len(count))
    per_column = (extra[3] - extra[2]) / 70
    assert extra[2] - 70 * per_column == extra[1] - per_column == 2


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.coo_array, sp.lil_matrix])
@pytest.mark.parametrize("own_pc", [False, True])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_kept_solver_follows_a_scipy_matrix(form, own_pc):
    matrix, pc = form(A, copy=True), PETSc.PC().create(PETSc.COMM_SELF)
    pc.setType("lu")

    def check():
        result = solver.solve(B)
        assert_solved(matrix, B, result, result.X.getDenseArray())
        assert result.iterations <= 2 and not result.warnings

    with distbcg.BlockCG(matrix, pc=pc if own_pc else "cholesky") as solver:
        for _ in range(2):  # before the first solve too
            matrix *= 2
            check()
        if form is not sp.coo_array:
            matrix[0, N - 1] = matrix[N - 1, 0] = -1
            check()
        matrix.resize((N - 1, N - 1))
        with pytest.raises(ValueError, match="changed its shape"):
            solver.solve(B)


ALONE = """
import distbcg, numpy as np, scipy.sparse as sp
from petsc4py import PETSc
A = sp.eye(5, format="csr")
with distbcg.BlockCG(A) as solver:
    solver._driver.A.getComm().tompi4py().Set_name("first")
    for _ in range(2):
        A *= 2
        solver.solve(np.ones(5)).X.destroy()
    print(solver._driver.A.getComm().tompi4py().Get_name())
"""


def test_a_new_copy_keeps_the_communicator_when_it_is_petscs_only_object(tmp_path):
    (tmp_path / "alone.py").write_text(ALONE)
    done = run(tmp_path / "alone.py")
    assert (done.returncode, done.stdout) == (0, "first\n"), done.stderr


def test_a_scipy_matrix_is_what_its_product_says():
    class Shifted(sp.csr_matrix):
        def __matmul__(self, x):
            return SHIFTED @ x

    result = distbcg.solve(Shifted(A), B, pc="icc")
    assert_solved(SHIFTED, B, result, result.X.getDenseArray())


@mpi
def test_a_wrong_copy_of_any_origin_is_not_used(monkeypatch):
    honest = entries.local_csr

    def faulty(matrix):
        start, column, value = honest(matrix)
        value[-1:] *= 1 + 1e-10 * (WORLD.rank == WORLD.size - 1)
        return start, column, value

    monkeypatch.setattr(entries, "local_csr", faulty)
    assert warns(solved(distribute(A), A, pc="auto"), "only the product")
