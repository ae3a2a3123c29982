"""distbcg.AMG under distbcg's own solver runs as pc="amg" does."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import ksp_for, shell
from support import PETSc, distribute, gather, rows_of
from truth import assert_solved, laplacian, random_block

import distbcg
from distbcg._base.dense import create_dense, local_rows
from distbcg.analysis import analyze, reordering
from distbcg.blocks import matrix
from distbcg.iteration import plan

pytestmark = pytest.mark.mpi
AMG = "-pc_type python -pc_python_type distbcg.AMG -ksp_rtol 1e-8 -ksp_atol 0"
ORDER = np.random.default_rng(0).permutation(1600)
K = laplacian(40, 40)[ORDER][:, ORDER]
B = random_block(1600, 6)
ONE_SIDED = sp.csr_matrix(sp.diags(1.0 * (ORDER > 50)) @ K + sp.diags(1e6 * (ORDER <= 50)))


@pytest.fixture(autouse=True)
def counts(monkeypatch):
    """Of the analyses and of the copies of a matrix. Small matrices take the paths of large ones."""
    monkeypatch.setattr(reordering, "LEAST_ROWS", 200)
    monkeypatch.setattr(reordering, "_WINDOW", 32)
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    seen = []
    for module, name in (analyze, "_examined"), (matrix, "LocalRows"):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, f=real, name=name: seen.append(name) or f(*args))
    return seen


def mat_solve(ksp, A, whole):
    rhs, X = create_dense(A, 6), create_dense(A, 6)
    local_rows(rhs)[...] = rows_of(A, B)
    result = distbcg.mat_solve(ksp, rhs, X)
    if whole is not None:
        assert_solved(whole, B, result, gather(X))
    return result, gather(X)


@pytest.mark.parametrize("layout", ["even", "empty"])
@pytest.mark.parametrize("kind", ["cg", "OURS"])
@pytest.mark.parametrize("whole", [K, -K, ONE_SIDED], ids=["plain", "negative", "dirichlet"])
def test_the_same_bits_from_one_analysis_and_one_copy(whole, kind, layout, counts):
    A = distribute(whole, layout)
    by_name = distbcg.solve(A, rows_of(A, B), pc="amg")
    counts.clear()
    with ksp_for(A, f"-ksp_type {kind} {AMG}") as ksp:
        result, X = mat_solve(ksp, A, None)
        assert mat_solve(ksp, A, None)[0].converged
    assert sorted(counts) == ["LocalRows", "_examined"]
    np.testing.assert_array_equal(X, gather(by_name.X))
    for name in ("numbering", "pc_application", "cycle_messages"):
        assert getattr(result.statistics, name) == getattr(by_name.statistics, name)
    assert result.statistics.numbering != "as given" and result.statistics.pc > 0


@pytest.mark.parametrize("reuse", [False, True])
def test_new_values_are_solved_with_a_new_or_the_old_cycle(reuse):
    A = distribute(K)
    with ksp_for(A, f"-ksp_type OURS {AMG} -ksp_reuse_preconditioner {reuse}") as ksp:
        mat_solve(ksp, A, K)
        A.shift(0.01)
        result, _ = mat_solve(ksp, A, K + 0.01 * sp.eye(1600))
    assert result.statistics.numbering != "as given" and result.iterations < 25


def test_values_that_change_behind_petscs_back_are_not_taken_from_the_old_copy():
    whole = K.sorted_indices()
    arrays = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    A = PETSc.Mat().createAIJWithArrays(K.shape, arrays, comm=PETSc.COMM_SELF)
    pc = PETSc.PC().createPython(distbcg.AMG(), PETSc.COMM_SELF)
    pc.setOperators(A)
    pc.setUp()
    whole.data[whole.data > 0] += 0.01
    result = distbcg.solve(A, B, pc=pc)
    assert_solved(whole, B, result, result.array)
    assert not result.warnings


@pytest.mark.parametrize("kind", ["matrix-free", "another", "petsc product", "after KSPCG"])
def test_any_other_use_of_the_cycle_is_right(kind):
    P, whole = distribute(K), sp.csr_matrix(K + 0.01 * sp.eye(1600)) if kind == "another" else K
    A = shell(P) if kind == "matrix-free" else distribute(whole) if kind == "another" else P
    with ksp_for(A, f"-ksp_type cg {AMG}" + " -bcg_product petsc" * (kind == "petsc product")) as ksp:
        ksp.setOperators(A, P)
        if kind == "after KSPCG":
            x, b = P.createVecs()
            b.set(1)
            ksp.solve(b, x)
        result, _ = mat_solve(ksp, P, whole)
    assert result.iterations < 25
    assert (result.statistics.numbering == "as given") == (kind in ("matrix-free", "petsc product"))


def test_the_view_lists_the_levels(shared_tmp):
    A, path = distribute(laplacian(59, 60)), str(shared_tmp / "view")
    with ksp_for(A, f"-ksp_type cg {AMG}") as ksp:
        ksp.setUp()
        ksp.view(viewer := PETSc.Viewer().createASCII(path))
        viewer.destroy()
    A.getComm().barrier()
    lines = [
        line.split()[1:] for line in (shared_tmp / "view").read_text().splitlines() if "distbcg:" in line
    ]
    levels = np.array([line for line in lines if line[0].isdigit()], int)
    assert levels[0].tolist() == [0, 3540, laplacian(59, 60).nnz, A.getComm().size] and levels[-1, 3] == 1
    assert lines[-1] == ["operator", "complexity", f"{levels[:, 2].sum() / levels[0, 2]:.2f}"]
