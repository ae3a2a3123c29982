"""PETSc's options, under KSPCG and under distbcg.KSP."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import ksp_for
from numpy.testing import assert_allclose
from support import COMPLEX, PETSc, distribute, gather, rows_of
from truth import Truth, laplacian, random_block

pytestmark = pytest.mark.skipif(COMPLEX, reason="many of these PCs are not Hermitian")

Converged = PETSc.KSP.ConvergedReason
N = 64
SCALE = sp.diags(np.linspace(1, 3, N))
A = sp.csr_matrix(SCALE @ laplacian(8, 8) @ SCALE)
RHS = random_block(N, 1)
TRUTH = Truth(A, RHS)
SPLIT = "-pc_type fieldsplit -pc_fieldsplit_block_size 2"
SCHUR = f"{SPLIT} -pc_fieldsplit_type schur -pc_fieldsplit_schur_precondition selfp"
GAMG = "-pc_type gamg -pc_gamg_coarse_eq_limit 20"
RESIDUAL_ONLY = "-bcg_check_symmetry 0 -bcg_stop residual"


def on_all_ranks(*values):
    return pytest.param(*values, marks=pytest.mark.mpi)


def run(words, prefix, kind):
    """The reason, the iterations and x of a second solve, so that what is kept counts too."""
    operator = distribute(A, block=2)
    x, b = operator.createVecs()
    with ksp_for(operator, f"-ksp_rtol 1e-8 {words} -{prefix}ksp_type {kind}") as ksp:
        for _ in range(1 if prefix else 2):
            b.setArray(rows_of(operator, RHS[:, 0]))
            x.set(1)
            ksp.solve(b, x)
        return ksp.getConvergedReason(), ksp.getIterationNumber(), gather(x)


def assert_alike(words, prefix=""):
    (theirs, their_steps, y), (ours, steps, x) = (run(words, prefix, kind) for kind in ("cg", "OURS"))
    assert theirs > 0 and TRUTH.error(y) < 1e-6 * TRUTH.norm
    assert ours == theirs and TRUTH.error(x) < (1e-6 if prefix or "resid" in words else 1e-8) * TRUTH.norm
    assert steps <= 1.25 * their_steps + 3


@pytest.mark.parametrize(
    "words",
    [
        "",
        *(f"-pc_type {pc}" for pc in ("none", "jacobi", "pbjacobi", "sor", "eisenstat", "icc", "cholesky")),
        *(f"-pc_type {pc}" for pc in ("lu", "redundant", "telescope", "gamg", "mg")),
        "-pc_type jacobi -pc_jacobi_type rowmax",
        "-pc_type bjacobi -pc_bjacobi_blocks 4",
        "-pc_type asm -pc_asm_blocks 4 -pc_asm_type basic",
        "-pc_type composite -pc_composite_pcs jacobi,sor",
        "-pc_type ksp -ksp_ksp_type cg -ksp_ksp_rtol 1e-10",
        "-pc_type python -pc_python_type distbcg.AMG",
        f"{SPLIT} -pc_fieldsplit_type additive",
        f"{SPLIT} -pc_fieldsplit_type symmetric_multiplicative",
        f"-pc_type asm -pc_asm_blocks 4 {RESIDUAL_ONLY}",
        f"-pc_type deflation {RESIDUAL_ONLY}",
        f"-pc_type ksp -ksp_ksp_type cg -ksp_ksp_rtol 1e-2 {RESIDUAL_ONLY}",
        on_all_ranks("-ksp_norm_type natural"),
        "-ksp_norm_type preconditioned -ksp_pc_side left",
        "-ksp_norm_type unpreconditioned -ksp_rtol 1e-12",
        "-ksp_rtol 0 -ksp_atol 1e-8",
        "-ksp_initial_guess_nonzero",
        "-ksp_knoll",
        "-ksp_guess_type fischer",
        "-ksp_guess_type pod",
        "-ksp_diagonal_scale",
        on_all_ranks("-ksp_diagonal_scale -ksp_diagonal_scale_fix -ksp_initial_guess_nonzero"),
        "-ksp_reuse_preconditioner -ksp_lag_norm -ksp_check_norm_iteration 5 -ksp_error_if_not_converged",
        "-ksp_monitor_true_residual -ksp_monitor_max -ksp_monitor_range -ksp_monitor_singular_value",
        "-ksp_view_pre -ksp_view_final_residual -ksp_converged_rate -ksp_view_eigenvalues",
    ],
)
def test_as_the_outermost_solver(words):
    assert_alike(words)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("-ksp_norm_type none -ksp_convergence_test skip", Converged.CONVERGED_ITS),
        ("-ksp_convergence_test skip -ksp_rtol 0.9", Converged.CONVERGED_ITS),
        ("-ksp_converged_maxits -bcg_probe 0", Converged.CONVERGED_ITS),
        ("-bcg_probe 0", Converged.DIVERGED_MAX_IT),
    ],
)
def test_a_fixed_number_of_steps_gives_the_same_iterate(words, reason):
    theirs, ours = (run(f"{words} -ksp_max_it 4", "", kind) for kind in ("cg", "OURS"))
    assert theirs[:2] == ours[:2] == (reason, 4)
    assert_allclose(ours[2], theirs[2], rtol=1e-10)


@pytest.mark.parametrize(
    ("prefix", "words"),
    [
        ("ksp_", "-pc_type ksp"),
        ("ksp_", "-pc_type ksp -ksp_ksp_rtol 1e-16 -ksp_error_if_not_converged"),
        on_all_ranks("ksp_", "-pc_type ksp -ksp_ksp_rtol 1e-16 -ksp_ksp_norm_type unpreconditioned"),
        ("ksp_", "-pc_type ksp -ksp_ksp_max_it 3"),
        ("ksp_", "-pc_type ksp -ksp_ksp_norm_type none -ksp_ksp_max_it 3"),
        ("ksp_", "-pc_type ksp -ksp_pc_type asm -ksp_pc_asm_blocks 4"),
        ("fieldsplit_0_", SPLIT),
        ("fieldsplit_0_", SCHUR),
        on_all_ranks("fieldsplit_1_", f"{SCHUR} -fieldsplit_0_ksp_type cg -fieldsplit_0_pc_type jacobi"),
        ("fieldsplit_1_", f"{SCHUR} -fieldsplit_0_ksp_rtol 1e-2 -fieldsplit_0_pc_type none"),
        ("fieldsplit_1_", f"{SCHUR} -fieldsplit_1_ksp_rtol 1e-13 -fieldsplit_0_pc_type none"),
        ("fieldsplit_", SCHUR),
        ("mg_levels_", GAMG),
        ("mg_levels_", f"{GAMG} -mg_levels_pc_type sor -mg_levels_pc_sor_local_forward"),
        ("mg_coarse_", GAMG),
        on_all_ranks("mg_coarse_sub_", GAMG),
        ("sub_", "-pc_type bjacobi -pc_bjacobi_blocks 2"),
        ("sub_", "-pc_type asm"),
        ("redundant_", "-pc_type redundant"),
    ],
)
def test_as_an_inner_solver(prefix, words):
    assert_alike(f"-ksp_type fgmres {words}", prefix)
