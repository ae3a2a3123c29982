"""The paper's statements, on problems small enough for exact arithmetic to show."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import PETSc, distribute, gather, rows_of
from truth import Truth, laplacian, matrix, random_block, smallest_eigenvalue, solve, with_phases

import distbcg

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

METHODS = ["dr-bcg", "bcg", "ol-bcg", "lanczos"]
N, M, STEPS = 156, 3, 8
A = with_phases(sp.csr_matrix(laplacian(12, 13) + sp.diags(np.linspace(0, 2, N))))
B = random_block(N, M) * [1, 30, 0.01]
TRUTH = Truth(A, B)
MU = {None: 0.9 * smallest_eigenvalue(A), "jacobi": 0.9 * smallest_eigenvalue(A, jacobi=True)}


def run(method="dr-bcg", pc=None, **options):
    iterates = []
    options = {"mu": MU[pc], "max_it": STEPS, "keep_coefficients": True, "delay": 1, **options}
    result, _ = solve(A, B, method=method, pc=pc, monitor=lambda p: iterates.append(gather(p.X)), **options)
    return result, np.array(iterates)


def close(got, want, tolerance=1e-9):
    assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max())


def assert_definite(matrix):
    scale = 1 / TRUTH.norm
    assert np.linalg.eigvalsh(scale[:, None] * matrix * scale)[0] > 0


def lanczos(steps=STEPS, V=B, matrix=A, **options):
    distributed = distribute(matrix, "uneven")
    result = distbcg.block_lanczos(distributed, rows_of(distributed, V), steps, **options)
    distributed.destroy()
    return result


@pytest.mark.parametrize("pc", MU)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_satisfies_the_theorems(method, pc):
    result, iterates = run(method, pc, layout="uneven")
    errors = np.array([TRUTH.error_matrix(X) for X in iterates])
    coefficients = result.coefficients
    theta, theta_mu = coefficients.theta, coefficients.theta_mu()
    close(iterates, run("dr-bcg", pc)[1])
    close(errors[:-1] - errors[1:], theta[:-1])
    for k in range(STEPS):
        assert_definite(theta_mu[k] - theta[k] - theta_mu[k + 1])
        assert_definite(theta_mu[k] - errors[k])
    assert_allclose(result.history.lower**2, np.einsum("kii->ki", theta).real, rtol=1e-8)
    assert_allclose(result.history.upper**2, np.einsum("kii->ki", theta_mu).real, rtol=1e-8)
    assert_allclose(result.history.residual, [TRUTH.residual(X) for X in iterates], rtol=1e-8)


@pytest.mark.parametrize("pc", MU)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_recovers_the_lanczos_matrix(method, pc):
    recovered, direct = run(method, pc)[0].coefficients.lanczos, lanczos(STEPS + 1, pc=pc)
    close(recovered.omega, direct.omega)
    close(recovered.gamma, direct.gamma[:-1])
    close(recovered.gamma0, direct.gamma0)


def test_the_four_methods_give_the_same_bounds_on_poisson():
    P, rhs = with_phases(matrix("poisson")), random_block(900, 10)
    first, *others = (
        solve(P, rhs, method=name, mu=0.0205, max_it=25, delay=1)[0].history for name in METHODS
    )
    for history in others:
        assert_allclose(history.lower, first.lower, rtol=1e-5)
        assert_allclose(history.upper, first.upper, rtol=1e-5)


def test_recurrences_equal_the_quadrature_rules():
    coefficients, T, mu = run()[0].coefficients, lanczos(STEPS + 1), MU[None]
    for k in range(STEPS):
        close(T.gauss(k + 1) - T.gauss(k), coefficients.theta[k])
        close(T.gauss_radau(mu, k) - T.gauss(k), coefficients.theta_mu()[k])
    close(T.gauss(), T.gamma0.conj().T @ np.linalg.inv(T.matrix())[:M, :M] @ T.gamma0)
    close(T.gauss_radau(mu), T.gamma0.conj().T @ np.linalg.inv(T.extended(mu))[:M, :M] @ T.gamma0)


def test_the_papers_own_radau_recurrence_agrees():
    result, iterates = run("bcg")
    upsilon, xi, upsilon_mu = result.coefficients.bcg()
    rho = np.array([(B - A @ X).conj().T @ (B - A @ X) for X in iterates])
    close(rho @ upsilon, result.coefficients.theta)
    close(rho @ upsilon_mu, result.coefficients.theta_mu())
    close(rho[:-1] @ xi[1:], rho[1:])


def test_mu_is_an_eigenvalue_of_multiplicity_m():
    values = np.linalg.eigvalsh(lanczos().extended(MU[None]))
    assert_allclose(values[:M], MU[None], rtol=1e-10)
    assert values[M] > 1.05 * MU[None]


@pytest.mark.parametrize("mu", [MU[None], "auto"])
def test_matrix_bounds_on_the_error_and_on_the_quadratic_form(mu):
    result, iterates = run(x0=random_block(N, M, seed=5) * [1, 30, 0.01], mu=mu)
    form = TRUTH.error_matrix(0 * B)
    pairs = [(result.coefficients.error_bounds(k), TRUTH.error_matrix(iterates[k])) for k in (0, 3, STEPS)]
    for (lower, upper), exact in [*pairs, (result.coefficients.quadratic_form_bounds(), form)]:
        assert_definite(exact - lower)
        assert_definite(upper - exact)
    lower, upper = run(mu=mu, max_it=None)[0].coefficients.quadratic_form_bounds()
    close(lower, form, 1e-12)
    close(upper, form, 1e-12)


def test_ritz_values_and_the_condition_estimate():
    T = run(pc="jacobi", max_it=None)[0].coefficients.lanczos
    exact = scipy.linalg.eigvalsh(A.toarray(), np.diag(A.diagonal()))
    close(T.ritz_values(), np.linalg.eigvalsh(T.matrix()))
    assert_allclose(T.extreme_ritz_values(), T.ritz_values()[[0, -1]], rtol=1e-10)
    assert T.condition_estimate() == pytest.approx(exact[-1] / exact[0], rel=1e-4)


def test_the_lanczos_relation_and_reorthogonalisation():
    steps = 40
    losses = []
    for reorthogonalize in (False, True):
        result = lanczos(steps, reorthogonalize=reorthogonalize, keep_basis=True)
        V = gather(result.basis)
        remainder = A @ V[:, :-M] - V[:, :-M] @ result.matrix()
        remainder[:, -M:] -= V[:, -M:] @ result.gamma[-1]
        assert np.abs(remainder).max() < 1e-12
        close(V[:, :M] @ result.gamma0, B)
        losses.append(np.abs(V.conj().T @ V - np.eye(V.shape[1])).max())
    assert losses[1] < 1e-13 < losses[0]


def test_reorthogonalised_lanczos_finds_the_whole_spectrum_from_a_deficient_block():
    result = lanczos(1000, V=B[:, [0, 0, 1]], reorthogonalize=True)
    close(result.ritz_values(), np.linalg.eigvalsh(A.toarray()))


def test_lanczos_serves_an_indefinite_matrix():
    shifted = A - 5 * sp.eye(N)
    close(lanczos(matrix=shifted).ritz_values(), lanczos().ritz_values() - 5)


def test_a_sigma_of_the_users_leaves_the_iterates_alone():
    calls = []

    def sigma(k, R):
        calls.append(k)
        return np.eye(M) + np.random.default_rng(k).random((M, M))

    close(run("ol-bcg", sigma=sigma)[1], run()[1])
    assert calls == list(range(STEPS + 1))


@pytest.mark.parametrize("pc", ["none", "jacobi", "sor"])
def test_one_column_is_petscs_cg(pc):
    distributed = distribute(A)
    x, b = distributed.createVecs()
    b.setArray(rows_of(distributed, B[:, 0]))
    ksp = PETSc.KSP().create()
    ksp.setOperators(distributed)
    ksp.setType("cg")
    ksp.getPC().setType(pc)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    ksp.setConvergenceHistory()
    ksp.solve(b, x)
    result = distbcg.solve(distributed, b, pc=ksp.getPC(), stop="residual")
    assert result.iterations == ksp.getIterationNumber()
    assert_allclose(result.history.residual[:, 0], ksp.getConvergenceHistory(), rtol=1e-5)
    close(gather(result.X), gather(x), 1e-12)
