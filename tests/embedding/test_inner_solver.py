"""An inner solver answers wherever KSPCG would, and claims no more than it knows."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import configured, cubic_snes, ksp_for
from numpy.testing import assert_allclose
from support import COMPLEX, PETSc, distribute, gather, rows_of
from truth import laplacian, random_block

pytestmark = pytest.mark.skipif(COMPLEX, reason="real problems")

Converged = PETSc.KSP.ConvergedReason
N = 64
A = laplacian(8, 8)
NEUMANN = sp.csr_matrix(A - sp.diags(A @ np.ones(N)))
RHS = random_block(N, 1)[:, 0]


def solve(ksp, rhs):
    operator = ksp.getOperators()[0]
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, rhs))
    ksp.solve(b, x)
    return gather(x)


@pytest.mark.mpi
def test_a_tolerance_out_of_reach_is_not_claimed():
    words = "-ksp_type fgmres -pc_type ksp -ksp_ksp_type OURS -ksp_ksp_rtol 1e-18"
    with ksp_for(distribute(A), words) as ksp:
        assert_allclose(A @ solve(ksp, RHS), RHS)
        inner = ksp.getPC().getKSP()
        assert inner.getConvergedReason() == Converged.CONVERGED_ITS
        assert not inner.getPythonContext().result.converged


def test_a_poor_answer_is_passed_on_but_not_called_converged():
    words = "-ksp_type preonly -pc_type ksp -ksp_ksp_type OURS -ksp_pc_type jacobi -ksp_ksp_max_it 30"
    with ksp_for(distribute(NEUMANN), words) as ksp:
        assert np.isfinite(solve(ksp, RHS)).all()  # which no x can match
        assert ksp.getPC().getKSP().getConvergedReason() == Converged.DIVERGED_MAX_IT


def test_a_smoother_smooths_a_right_hand_side_that_is_not_consistent():
    words = "-ksp_type preonly -pc_type ksp -ksp_pc_type jacobi -ksp_ksp_norm_type none -ksp_ksp_max_it 2"
    rhs, iterates = RHS - 0.99 * RHS.mean(), []
    for kind in ("cg", "OURS"):
        with ksp_for(distribute(NEUMANN), f"{words} -ksp_ksp_type {kind}") as ksp:
            iterates.append(solve(ksp, rhs))
    assert_allclose(*iterates, rtol=1e-9)


def test_the_singular_negative_schur_complement_of_a_saddle_point():
    gradient = sp.diags([1.0, -1.0], [0, 1], shape=(N // 2 - 1, N // 2))
    gradient = sp.vstack([gradient, gradient, sp.csr_matrix((2, N // 2))])
    whole = sp.bmat([[A, gradient], [gradient.T, 0 * sp.eye(N // 2)]], format="csr")
    rhs = whole @ random_block(whole.shape[0], 1)[:, 0]
    words = (
        "-ksp_type fgmres -ksp_rtol 1e-10 -pc_type fieldsplit -pc_fieldsplit_detect_saddle_point "
        "-pc_fieldsplit_type schur -fieldsplit_0_ksp_type preonly -fieldsplit_0_pc_type lu "
        "-fieldsplit_1_pc_type none -fieldsplit_1_ksp_type OURS"
    )
    with ksp_for(distribute(whole), words) as ksp:
        assert_allclose(whole @ solve(ksp, rhs), rhs, atol=1e-8)
        assert 0 < ksp.getIterationNumber() <= 3


def test_plain_cg_serves_each_unsymmetric_operator_and_no_other():
    skewed = sp.csr_matrix(A + 1e-3 * sp.eye(N, k=1))
    with ksp_for(distribute(A), "-ksp_type preonly -pc_type ksp -ksp_ksp_type OURS -ksp_pc_type none") as ksp:
        for whole in (skewed, 2 * skewed, A):
            ksp.setOperators(distribute(whole))
            assert np.linalg.norm(whole @ solve(ksp, RHS) - RHS) < 1e-5 * np.linalg.norm(RHS)
            result = ksp.getPC().getKSP().getPythonContext().result
            assert result.converged and np.isfinite(result.upper).all() == (whole is A)
            assert any("because A is not symmetric" in text for text in result.warnings) == (whole is not A)


def newton(words):
    """The reason of a SNES for Au + u³ = 1, that of its KSP, and the largest entry of the function."""
    snes, x = cubic_snes(distribute(A))
    with configured(snes, f"-ksp_type OURS {words}"):
        snes.solve(None, x)
        u = gather(x)
        return snes.getConvergedReason(), snes.getKSP().getConvergedReason(), np.abs(A @ u + u**3 - 1).max()


@pytest.mark.parametrize(
    "words",
    [
        pytest.param("-ksp_rtol 1e-17", marks=pytest.mark.mpi),
        "-ksp_rtol 1e-17 -ksp_norm_type unpreconditioned",
        "-ksp_norm_type natural",
        "-snes_ksp_ew",
        "-snes_mf_operator",
        "-snes_mf_operator -ksp_rtol 1e-12",
        "-snes_mf",
        "-snes_type newtontr",
    ],
)
def test_newtons_method(words):
    reason, _, function = newton(words)
    assert reason > 0 and function < 1e-6


def test_a_snes_without_a_test_of_its_own_hears_the_truth():
    reason, linear, _ = newton("-snes_type ksponly -ksp_rtol 1e-18")
    assert reason < 0 and linear == Converged.DIVERGED_BREAKDOWN
