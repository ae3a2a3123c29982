"""`mat_solve` under -ksp_diagonal_scale, whatever PETSc has done to A before."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import configured, ksp_for
from numpy.testing import assert_allclose
from support import PETSc, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg._base.dense import create_dense

pytestmark = pytest.mark.builds

N = 42
SCALE = sp.diags(np.logspace(0, 3, N))
A = with_phases(sp.csr_matrix(SCALE @ laplacian(6, 7) @ SCALE))
B = random_block(N, 3)
WORDS = "-ksp_rtol 1e-8 -ksp_diagonal_scale"


def solve_one(ksp):
    operator = ksp.getOperators()[0]
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, B[:, 0]))
    ksp.solve(b, x)
    assert_allclose(gather(x), np.linalg.solve(A.toarray(), B[:, 0]), rtol=1e-5)


@pytest.mark.parametrize("kind", ["cg", "OURS"])
@pytest.mark.parametrize("fix", ["", "-ksp_diagonal_scale_fix"])
@pytest.mark.parametrize("before", [None, PETSc.KSP.setUp, solve_one], ids=["first", "set up", "solved"])
def test_the_original_system_is_solved(kind, fix, before):
    operator = distribute(A, "empty")
    rhs, X = rows_of(operator, B).copy(), create_dense(operator, 3)
    with ksp_for(
        operator, f"{WORDS} {fix} -ksp_type {kind} -pc_type none -ksp_error_if_not_converged"
    ) as ksp:
        if before:
            before(ksp)
        result = distbcg.mat_solve(ksp, rhs, X)
        assert_solved(A, B, result, gather(X))
        assert result.iterations < 20  # 1e3 in the scale would take many more
        assert (rhs == rows_of(operator, B)).all()
        if fix or not before:
            assert_allclose(gather_sparse(operator).toarray(), A.toarray(), rtol=1e-14)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(rtol=1e-4)
        out = rows_of(operator, gather(X)).copy()
        again = distbcg.mat_solve(ksp, rhs, out)
        assert again.iterations < result.iterations
        assert_solved(A, B, again, gather(again.X))
        assert (out == rows_of(operator, gather(again.X))).all()
        ksp.setInitialGuessNonzero(False)
        ksp.setTolerances(rtol=1e-10)
        solve_one(ksp)


@pytest.mark.mpi
def test_a_scaled_matrix_on_any_ranks():
    test_the_original_system_is_solved("cg", "", PETSc.KSP.setUp)


@pytest.mark.parametrize("fix", ["", "-ksp_diagonal_scale_fix"])
def test_operators_and_a_right_hand_side_from_a_dm(fix):
    whole = sp.csr_matrix(SCALE @ laplacian(N) @ SCALE)
    ksp, grid = PETSc.KSP().create(), PETSc.DMDA().create([N], stencil_width=1)

    def assemble(ksp, J, P):
        mine = rows_of(P, whole)
        P.setValuesCSR(mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data)
        P.assemble()

    ksp.setDM(grid)
    ksp.setComputeOperators(assemble)
    ksp.setComputeRHS(lambda ksp, b: b.set(2))
    rhs = B[slice(*grid.getRanges()[0])]
    with configured(ksp, f"{WORDS} {fix} -ksp_type cg -pc_type jacobi"):
        try:
            result = distbcg.mat_solve(ksp, rhs, 0 * rhs)
        except ValueError as error:
            # PETSc 3.18 hides the scaling behind the DM's right-hand side; 3.26 does not.
            assert (
                PETSc.Sys.getVersion() < (3, 26) and not fix and "add -ksp_diagonal_scale_fix" in str(error)
            )
        else:
            assert_solved(whole, B, result, gather(result.X))
