"""The types "distbcg" after `register`, under PETSc's and SLEPc's own solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import configured, ksp_for, shell
from numpy.testing import assert_allclose
from programs import need
from support import COMPLEX, PETSc, distribute, gather, rows_of
from truth import Truth, laplacian, random_block

import distbcg
from distbcg._base.dense import create_dense, local_rows
from distbcg.setup.prebuilt import prebuilt_of
from distbcg.studies import contenders

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("_registered")]
K = laplacian(40, 40)
B = random_block(1600, 6)
TRUTH, FIRST = Truth(K, B), Truth(K, B[:, 0])
OURS = "-ksp_type distbcg -pc_type distbcg"


@pytest.fixture(scope="module")
def _registered():
    distbcg.register()
    distbcg.register()


def solved(ksp, A):
    x, b = A.createVecs()
    b.setArray(rows_of(A, B[:, 0]))
    ksp.solve(b, x)
    return gather(x)


@pytest.mark.builds
@pytest.mark.parametrize("layout", ["uneven", "empty"])
@pytest.mark.parametrize("words", ["", "-ksp_matsolve_batch_size 4", "-ksp_diagonal_scale"])
def test_a_block_solve_through_petsc(layout, words):
    A = distribute(K, layout)
    rhs, X = create_dense(A, 6), create_dense(A, 6)
    local_rows(rhs)[...] = rows_of(A, B)
    with ksp_for(A, f"{OURS} -ksp_rtol 1e-9 {words}") as ksp:
        contenders.mat_solve(ksp, rhs, X)
        assert ksp.getType() == ksp.getPC().getType() == "distbcg"
        assert ksp.getConvergedReason() > 0 and 2 < ksp.getIterationNumber() < 20
        last = {"": 6, "-ksp_diagonal_scale": 1 if PETSc.Sys.getVersion() < (3, 26) else 6}.get(words, 2)
        assert len(ksp.getPythonContext().result.upper) == last
    assert (TRUTH.error(gather(X)) < 1e-9 * TRUTH.norm).all()


def test_the_outcome_of_batches_ends_with_their_solve():
    A = distribute(K, "empty")
    rhs, X = create_dense(A, 6), create_dense(A, 6)
    local_rows(rhs)[...] = rows_of(A, B)
    with ksp_for(A, f"{OURS} -ksp_matsolve_batch_size 3") as ksp:
        for limit in 1, 50, 1:
            ksp.setTolerances(max_it=limit)
            contenders.mat_solve(ksp, rhs, X)
            assert (ksp.getConvergedReason() > 0) == (limit == 50)
            assert ksp.query("distbcg_bounds").getSize() == 3 * 6


SYMMETRIC = "cg groppcg pipecg pipecgrr pipeprcg pipecg2 cr pipecr minres symmlq fcg pipefcg chebyshev"
GENERAL = (
    "gmres fgmres lgmres dgmres pgmres pipefgmres gcr pipegcr bicg bcgs ibcgs fbcgs fbcgsr bcgsl pipebcgs"
)


@pytest.mark.skipif(COMPLEX, reason="not all of these types are there")
@pytest.mark.parametrize("kind", f"{SYMMETRIC} {GENERAL} cgs tfqmr tcqmr lcd richardson".split())
def test_petscs_solvers_get_the_accuracy_that_they_report(kind):
    A, kinds = distribute(K), PETSc.KSP.NormType
    with ksp_for(A, f"-ksp_type {kind} -pc_type distbcg -ksp_rtol 1e-9 -ksp_max_it 200") as ksp:

        def norm(whole):
            r, z = A.createVecs()
            r.setArray(rows_of(A, whole))
            ksp.getPC().apply(r, z)
            squares = {kinds.PRECONDITIONED: z.dot(z), kinds.NATURAL: r.dot(z)}
            return squares.get(ksp.getNormType(), r.dot(r)) ** 0.5

        residual = B[:, 0] - K @ solved(ksp, A)
        # These test an estimate, which may be some times too small.
        slack = 10 if kind in ("symmlq", "tfqmr", "tcqmr") else 1.01
        assert ksp.getConvergedReason() > 0 and norm(residual) < slack * 1e-9 * norm(B[:, 0])


@pytest.mark.skipif(COMPLEX, reason="the cycle is NumPy's")
def test_the_precision_is_single_only_under_our_solver_or_on_request(capfd):
    A = distribute(K)
    for words, precision in ("cg", "double"), ("cg -amg_precision single", "single"), ("distbcg", "single"):
        with ksp_for(A, f"-pc_type distbcg -ksp_type {words}") as ksp:
            solved(ksp, A)
            (cycle,) = (line for line in prebuilt_of(ksp.getPC()).view() if "V-" in line)
        assert f"{precision} precision" in cycle


@pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned", "natural"])
def test_a_monitor_builds_the_iterate(norm):
    A, residuals = distribute(K), []
    with ksp_for(A, f"-ksp_type OURS -pc_type jacobi -ksp_norm_type {norm}") as ksp:
        ksp.setMonitor(
            lambda ksp, _, norm: residuals.append((norm, *FIRST.residual(gather(ksp.buildSolution()))))
        )
        solved(ksp, A)
    assert_allclose(*np.transpose(residuals), rtol=1e-5)


def test_it_can_estimate_the_spectrum_for_chebyshev():
    A, steps = distribute(K), []
    for kind in "cg", "distbcg":
        with ksp_for(A, f"-ksp_type cg -pc_type gamg -pc_gamg_esteig_ksp_type {kind} -ksp_rtol 1e-9") as ksp:
            assert FIRST.error(solved(ksp, A)) < 1e-8 * FIRST.norm
            steps.append(ksp.getIterationNumber())
    assert abs(steps[0] - steps[1]) <= 1


@pytest.mark.parametrize("words", [OURS, "-ksp_type OURS -pc_type python -pc_python_type distbcg.AMG"])
def test_options_may_be_set_again(words):
    A = distribute(K)
    with ksp_for(A, words) as ksp:
        for _ in range(2):
            assert FIRST.error(solved(ksp, A)) < 1e-5 * FIRST.norm and ksp.getIterationNumber() < 12
            ksp.setFromOptions()


def test_options_count_as_they_were_at_set_from_options(petsc_options):
    A = distribute(K)
    with ksp_for(A, "-ksp_type distbcg -pc_type jacobi -bcg_mu certify") as ksp:
        PETSc.Options().delValue("bcg_mu")
        petsc_options(bcg_stop="residual")
        x, before = solved(ksp, A), PETSc.Options().getAll()
        result = ksp.getPythonContext().result
    assert result.certified and FIRST.error(x) <= result.upper <= 1e-5 * FIRST.norm
    assert "bcg_mu" not in before and before["bcg_stop"] == "residual"


@pytest.mark.parametrize("levels", [1, 2])
def test_the_levels_can_be_limited(levels):
    A = distribute(laplacian(40, 40) if levels == 1 else laplacian(70, 70))
    with ksp_for(A, f"{OURS} -amg_pc_mg_levels {levels}") as ksp:
        x, b = A.createVecs()
        b.set(1)
        ksp.solve(b, x)
        result = ksp.getPythonContext().result
    assert result.converged and f"({levels} levels" in result.statistics.pc_application


def test_bcg_pc_takes_the_place_of_the_ksps():
    A = distribute(K)
    with ksp_for(A, "-ksp_type distbcg -pc_type none -bcg_pc amg") as ksp:
        assert FIRST.error(solved(ksp, A)) < 1e-5 * FIRST.norm
        assert ksp.getPythonContext().result.statistics.pc_type == "amg"


def test_a_dirichlet_row_may_have_the_other_sign():
    free = sp.diags(1.0 * (np.arange(1600) > 2))
    matrix = sp.csr_matrix(free @ K @ free + free - sp.identity(1600))
    with ksp_for(A := distribute(matrix), "-ksp_type fgmres -pc_type distbcg -ksp_rtol 1e-9") as ksp:
        assert np.linalg.norm(matrix @ solved(ksp, A) - B[:, 0]) < 1e-7 and ksp.getIterationNumber() < 20


def sliced_ellpack():
    """PETSc 3.18 converts to it only on one rank."""
    (A := PETSc.Mat().create()).setSizes(K.shape)
    A.setType("sell")
    A.setUp()
    for row in range(*A.getOwnershipRange()):
        A.setValues(row, K[row].indices, K[row].data)
    A.assemble()
    return A


@pytest.mark.parametrize("kind", ["is", "sell"])
def test_the_pc_takes_any_matrix_that_petsc_can_convert(kind):
    A = distribute(K).convert("is", PETSc.Mat()) if kind == "is" else sliced_ellpack()
    with ksp_for(A, f"{OURS} -ksp_rtol 1e-8") as ksp:
        assert FIRST.error(solved(ksp, A)) < 1e-8 * FIRST.norm and ksp.getIterationNumber() < 20


def test_the_pc_refuses_a_matrix_without_entries():
    (pc := PETSc.PC().create()).setOperators(shell(distribute(K)))
    with pytest.raises(ValueError, match="second matrix of KSPSetOperators"):
        distbcg.AMG().setUp(pc)
    pc.destroy()


def test_a_pc_without_multigrid_says_so(capfd):
    A = distribute(K - sp.diags(8.0 * (np.arange(1600) == 800)))
    with ksp_for(A, "-ksp_type gmres -pc_type distbcg -ksp_max_it 3") as ksp:
        solved(ksp, A)
    assert capfd.readouterr().err.count("is the identity") == (A.getComm().rank == 0)


@pytest.mark.parametrize(
    "words",
    [
        "-eps_type lobpcg -eps_smallest_real -st_pc_type distbcg",
        "-st_type sinvert -eps_target 0 -st_ksp_type distbcg -st_pc_type distbcg -st_ksp_rtol 1e-11",
        "-eps_type jd -eps_smallest_real -st_ksp_type distbcg -st_pc_type jacobi",
        "-eps_type jd -eps_smallest_real -st_pc_type distbcg",
    ],
)
def test_slepc(words):
    try:
        from slepc4py import SLEPc
    except ImportError:
        need(False, "slepc4py")
    matrix, eps = laplacian(23, 19), SLEPc.EPS().create()
    eps.setOperators(distribute(matrix))
    with configured(eps, f"-eps_hermitian -eps_nev 3 -eps_tol 1e-8 {words}"):
        eps.solve()
        found = sorted(eps.getEigenvalue(i).real for i in range(eps.getConverged()))
    assert_allclose(found[:3], np.linalg.eigvalsh(matrix.toarray())[:3], rtol=1e-7)
