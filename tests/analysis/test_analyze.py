"""Matrices as finite-element codes assemble them: constrained rows, floating bodies, the other sign."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from exact import Exact
from harsh import conduction, nodes
from mocks import shell
from numpy.testing import assert_allclose, assert_array_equal
from support import COMPLEX, PETSc, data, distribute, gather, gather_sparse, rows_of
from truth import Truth, assert_bounded, assert_solved, laplacian, random_block, solve, with_phases

import distbcg
from distbcg import Reason

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

N = 144
FLOATING = conduction(np.random.default_rng(0).uniform(1, 3, (11, 11)))
FREE = nodes(11)[1]
INNER = FLOATING[FREE][:, FREE]
VALUES = np.random.default_rng(1).uniform(1, 2, (N, 3))
CHOICES = [(None, "empty"), ("jacobi", "uneven"), ("icc", "even"), ("gamg", "even"), ("cholesky", "even")]
CHOICES += [("amg", "uneven"), ("auto", "even")]
each_pc = pytest.mark.parametrize(("pc", "layout"), CHOICES)


def assert_free_unknowns_solved(X, boundary_values, rtol=1e-8):
    truth = Truth(INNER, VALUES[FREE] - FLOATING[FREE][:, ~FREE] @ boundary_values[~FREE])
    assert (truth.error(X[FREE]) <= rtol * truth.norm).all()
    return truth


def penalised(penalty):
    K = FLOATING + sp.diags(penalty * ~FREE)
    return K, np.where(FREE[:, None], VALUES, penalty * VALUES)


@each_pc
@pytest.mark.parametrize("penalty", [1e9, 1e20, 1e36])
def test_penalty_rows_do_not_swamp_the_tolerance(penalty, pc, layout):
    K, B = penalised(penalty)
    result, X = solve(K, B, layout, pc=pc)
    exact = Exact(K)
    wanted = 1e-8 * exact.error(B, 0 * B, FREE)
    assert result.converged and (exact.error(B, X.real, FREE) <= wanted).all()
    assert result.tolerance == pytest.approx(wanted, rel=1e-3)
    assert_bounded(result, exact.error(B, X.real))
    assert (result.upper <= result.tolerance).all() != any("constrained rows" in w for w in result.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"mu": "certify"},
        {"mu": 0.02},
        {"stop": "residual", "rtol": 1e-10},
        {"x0": 1e20 * VALUES},
        {"method": "lanczos"},
        {"product": "petsc", "block_size": 2},
    ],
    ids=lambda options: ",".join(options),
)
def test_penalty_rows_with_other_options(options):
    result, X = solve(*penalised(1e30), pc="jacobi", **options)
    assert result.converged and result.certified == ("mu" in options)
    assert_free_unknowns_solved(X, VALUES)
    assert_allclose(X[~FREE], VALUES[~FREE], rtol=1e-15)


def test_unit_rows_swamp_a_matrix_in_tiny_units():
    K = sp.diags(1.0 * FREE) @ (1e-20 * FLOATING) @ sp.diags(1.0 * FREE) + sp.diags(1.0 * ~FREE)
    result, X = solve(K, np.where(FREE[:, None], 1e-20 * VALUES, VALUES))
    assert result.converged
    assert_free_unknowns_solved(X, 0 * VALUES)


def test_rows_in_other_units_are_no_penalty():
    scale = sp.diags(10.0 ** np.where(np.arange(100) % 17, 0, 8))
    K, B = scale @ INNER @ scale, scale @ VALUES[FREE]
    result, X = solve(K, B, pc="jacobi")
    assert_solved(K, B, result, X)
    assert result.tolerance == pytest.approx(1e-8 * Truth(K, B).norm, rel=1e-6)


def test_a_source_far_from_the_rows_that_are_not_dominant():
    K = laplacian(60) * 1e-7 + sp.diags(np.r_[np.ones(50), np.zeros(10)])
    B = np.eye(60)[:, :1]
    assert_solved(K, B, *solve(K, B, pc="jacobi"))


def one_sided(sign=1, diagonal=1.0):
    return sp.diags(sign * 1.0 * FREE) @ FLOATING + sp.diags(diagonal * ~FREE)


@each_pc
@pytest.mark.parametrize(("sign", "diagonal"), [(1, 1.0), (-1, 1.0), (1, -3e7)])
def test_dirichlet_rows_zeroed_without_their_columns(sign, diagonal, pc, layout):
    K, B = one_sided(sign, diagonal), np.where(FREE[:, None], sign, diagonal) * VALUES
    operator = distribute(K, layout)
    result = distbcg.solve(operator, rows_of(operator, B), rows_of(operator, 5 + 0 * B), pc=pc)
    X = gather(result.X)
    assert result.converged
    assert_allclose(X[~FREE], VALUES[~FREE], rtol=1e-15)
    assert_bounded(result, assert_free_unknowns_solved(X, VALUES).error(X[FREE]))
    assert (gather_sparse(operator) != K).nnz == 0


@pytest.mark.parametrize("pc", ["jacobi", "sor", "bjacobi", "gamg"])
def test_matzerorows_under_a_hosts_pc(pc):
    operator, ksp = distribute(FLOATING), PETSc.KSP().createPython(distbcg.KSP())
    operator.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    operator.zeroRows(np.flatnonzero(~FREE).astype(PETSc.IntType))
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, VALUES[:, 0]))
    ksp.setOperators(operator)
    ksp.getPC().setType(pc)
    ksp.setTolerances(1e-10)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    ksp.destroy()
    assert_allclose(gather(x), np.linalg.solve(one_sided().toarray(), VALUES[:, 0]), rtol=1e-8)


def test_a_proof_of_mu_for_the_free_rows():
    result, X = solve(one_sided(-1), np.where(FREE[:, None], -VALUES, VALUES), mu="certify")
    assert result.certified and 0.1 < result.mu / np.linalg.eigvalsh(INNER.toarray())[0] < 1
    assert_free_unknowns_solved(X, VALUES)


def test_a_triangle_in_red_black_order_is_not_taken_for_dirichlet_rows():
    order = np.argsort(np.arange(99) % 2, kind="stable")
    with pytest.raises(ValueError, match="lower triangle"):
        solve(sp.tril(laplacian(9, 11)[order][:, order]), np.ones(99))


def shuffled(*parts):
    K = sp.block_diag(parts).tocsr()
    order = np.random.default_rng(0).permutation(K.shape[0])
    return K[order][:, order]


SINGULAR = {
    "neumann": FLOATING,
    "negative": -FLOATING,
    "bodies": shuffled(FLOATING, 7 * conduction(np.ones((3, 3))), sp.eye(4), sp.csr_matrix((3, 3))),
    "empty rows": shuffled(INNER, sp.csr_matrix((5, 5))),
}


@each_pc
@pytest.mark.parametrize("name", SINGULAR)
def test_consistent_singular_systems_are_solved_with_a_warning(name, pc, layout):
    K = SINGULAR[name]
    B = K @ random_block(K.shape[0], 3)
    result, X = solve(K, B, layout, pc=pc, x0=np.ones(B.shape))
    wanted = np.linalg.pinv(K.toarray(), 1e-12) @ B
    assert result.converged and "singular" in result.warnings[0]
    assert_allclose(X, wanted, atol=1e-6)
    error = np.sqrt(np.abs(((X - wanted).conj() * (K @ (X - wanted))).sum(axis=0)))
    assert (error <= result.upper + 1e-12).all() and (result.lower <= error + 1e-12).all()


@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("name", SINGULAR)
def test_inconsistent_ones_are_called_singular(name, stop):
    K = SINGULAR[name]
    result, X = solve(K, K @ random_block(K.shape[0], 2) + 1e-4, stop=stop, pc="jacobi")
    assert result.reason is Reason.SINGULAR and not X[K.diagonal() != 1].any()


@pytest.mark.parametrize("pc", [None, "jacobi", "sor"])
def test_another_null_space_is_called_singular_with_the_remedy(pc):
    scale = sp.diags(np.linspace(1, 2, N))
    K = scale @ FLOATING @ scale
    result, _ = solve((K + K.T) / 2, K @ VALUES, pc=pc, rtol=1e-12)
    assert result.reason is Reason.SINGULAR and "setNullSpace" in str(result.reason)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
@pytest.mark.parametrize("pc", ["gamg", "cholesky"])
def test_a_preconditioner_that_hides_the_null_space_gives_no_solution(pc, rtol):
    scale = sp.diags(np.linspace(1, 2, N))
    K = scale @ FLOATING @ scale
    result, X = solve((K + K.T) / 2, VALUES, pc=pc, rtol=rtol)
    assert not result.converged and "null space" in str(result.reason)
    assert (np.linalg.norm(VALUES - K @ X, axis=0) <= np.linalg.norm(VALUES, axis=0)).all()


def test_a_public_neumann_matrix():
    K = sp.csr_matrix(scipy.io.loadmat(data("formats/nonspd/pyamg_unit_square.mat"))["A"])
    B = K @ random_block(191, 2)
    result, X = solve(K, B, pc="gamg")
    assert result.converged and "Neumann" in result.warnings[0]
    assert_allclose(K @ X, B, atol=1e-6)


@each_pc
def test_a_negative_definite_matrix(pc, layout):
    A, B = INNER if pc == "gamg" else with_phases(INNER), random_block(100, 3)
    result, X = solve(-A, B, layout, pc=pc)
    assert_solved(A, -B, result, X)
    assert_array_equal(result.iterations, solve(A, -B, layout, pc=pc)[0].iterations)


@pytest.mark.parametrize("kind", ["jacobi", "sor", "shell", "petsc product"])
def test_a_negative_definite_operator_with_its_own_pc(kind):
    operator, pc, B = distribute(-INNER), PETSc.PC().create(), random_block(100, 3)
    pc.setOperators(operator)
    pc.setType("jacobi" if kind == "jacobi" else "sor")
    A = shell(operator) if kind == "shell" else operator
    result = distbcg.solve(A, rows_of(A, B), pc=pc, product="petsc" if kind == "petsc product" else "auto")
    assert_solved(INNER, -B, result, gather(result.X))
    assert not result.warnings


def test_the_quadratic_form_of_a_negative_matrix_is_negative():
    B = random_block(100, 2)
    lower, upper = solve(-INNER, B, rtol=1e-3, keep_coefficients=True)[0].coefficients.quadratic_form_bounds()
    form = (B.conj().T @ np.linalg.solve(-INNER.toarray(), B)).diagonal().real
    assert (lower.diagonal().real <= form + 1e-9).all() and (form <= upper.diagonal().real + 1e-9).all()
    assert_allclose(lower.diagonal(), form, rtol=1e-5)


@pytest.mark.skipif(COMPLEX, reason="a real matrix")
def test_single_precision_assembly_is_named():
    G = sp.random(300, 200, 0.05, random_state=0, dtype=np.float32, format="csr")
    K = G.T @ sp.diags(np.linspace(1, 2, 300, dtype=np.float32)) @ G + sp.eye(200, dtype=np.float32)
    with pytest.raises(ValueError, match="single precision"):
        solve(K, np.ones(200))
    assert solve(K, np.ones(200), check_symmetry=False)[0].converged
