"""Any Mat and any symmetric PC."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import python_pc, shell
from numpy.testing import assert_allclose
from support import COMPLEX, WORLD, PETSc, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, solve, with_phases

import distbcg
from distbcg.blocks import kernels

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

N = 120
A = with_phases(sp.csr_matrix(laplacian(10, 12) + sp.diags(np.linspace(0, 1, N))))
B = random_block(N, 5)


def check(operator, whole=A, rhs=B, **options):
    result = distbcg.solve(operator, rows_of(operator, rhs), **options)
    assert_solved(whole, rhs, result, gather(result.X))
    return result


@pytest.mark.parametrize("product", ["auto", "petsc"])
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_assembled_types(kind, product):
    whole = laplacian(10, 12) if kind == "sbaij" else A
    operator = distribute(whole, "uneven")
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    operator = operator.convert(kind, PETSc.Mat())
    assert operator.getType().endswith(kind)
    check(operator, whole, pc="jacobi", product=product, rtol=1e-12)


@pytest.mark.parametrize("kind", ["baij", "sbaij"])
def test_types_with_blocks_of_three(kind):
    operator = distbcg.gallery.elasticity3d(8, 2, 3)
    whole = gather_sparse(operator)
    check(operator.convert(kind, PETSc.Mat()), whole, random_block(144, 3), pc="jacobi")


@pytest.mark.parametrize("pc", [None, "jacobi"])
def test_a_nest(pc):
    parts = [[A, 0.1 * sp.eye(N)], [0.1 * sp.eye(N), 2 * A]]
    blocks = [[distribute(part) for part in row] for row in parts]
    mine = rows_of(blocks[0][0], np.arange(N))
    order = np.concatenate(WORLD.allgather(np.r_[mine, N + mine]))
    whole, nest = sp.bmat(parts).tocsr()[order][:, order], PETSc.Mat().createNest(blocks)
    assert check(nest, whole, random_block(2 * N, 3), pc=pc, mu="certify").certified
    b = PETSc.Vec().createNest([blocks[0][0].createVecLeft() for _ in range(2)])
    b.set(1)
    result = distbcg.solve(nest, b, pc=pc)
    assert_solved(whole, np.ones(2 * N), result, gather(result.X))


def test_a_shell_with_a_separate_preconditioning_matrix():
    pc = PETSc.PC().create()
    operator = shell(distribute(A, "empty"))
    pc.setOperators(operator, distribute(A + 0.1 * sp.eye(N), "empty"))
    pc.setType("sor")
    assert check(operator, pc=pc).iterations < check(operator).iterations


def test_a_dmda_matrix():
    grid = PETSc.DMDA().create([10, 12], stencil_width=1)
    operator, node, other = grid.createMat(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
    (i0, i1), (j0, j1) = grid.getRanges()
    for i, j in np.ndindex(i1 - i0, j1 - j0):
        node.index = (i0 + i, j0 + j)
        for di, dj in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]:
            other.index = (i0 + i + di, j0 + j + dj)
            if 0 <= i0 + i + di < 10 and 0 <= j0 + j + dj < 12:
                operator.setValueStencil(node, other, -1 if di or dj else 4)
    operator.assemble()
    check(operator, gather_sparse(operator), pc="icc")


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.coo_array, sp.dia_matrix])
def test_a_scipy_matrix_is_solved_on_each_rank_alone(form):
    result = distbcg.solve(form(A), B * (1 + WORLD.rank), pc="sor")
    assert_solved(A, B * (1 + WORLD.rank), result, result.X.getDenseArray())


@pytest.mark.parametrize("pc", ["jacobi", "sor", "icc", "ilu", "bjacobi", "asm", "gamg", "hypre", "cholesky"])
def test_preconditioners_by_name(pc):
    if pc == "hypre" and (COMPLEX or not PETSc.Sys.hasExternalPackage("hypre")):
        pytest.skip("needs a PETSc with hypre")
    before = PETSc.Options().getAll()
    whole = A.real if pc == "gamg" else A  # PETSc's GAMG transposes without conjugating
    result = check(distribute(whole), whole, pc=pc)
    assert result.iterations <= (2 if pc == "cholesky" else check(distribute(whole), whole).iterations)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("block_size", [2, 5])
@pytest.mark.parametrize("solver", ["mumps", "cholmod"])
def test_block_solves_of_direct_packages(solver, block_size):
    names = (solver, "suitesparse") if solver == "cholmod" else (solver,)
    if not any(map(PETSc.Sys.hasExternalPackage, names)) or (solver == "cholmod" and WORLD.size > 1):
        pytest.skip(f"needs {solver}")
    whole = laplacian(20, 16)
    operator, pc = distribute(whole), PETSc.PC().create()
    shifted = distribute(whole + 0.1 * sp.eye(320))
    shifted.setOption(PETSc.Mat.Option.HERMITIAN, solver == "cholmod")
    pc.setOperators(operator, shifted)
    pc.setType("cholesky")
    pc.setFactorSolverType(solver)
    result = check(operator, whole, random_block(320, 5), pc=pc, block_size=block_size)
    assert result.statistics.pc_application == "by blocks"


@pytest.mark.parametrize("pc", ["bjacobi", "asm"])
@pytest.mark.parametrize("solver", ["petsc", "mumps"])
def test_subdomains_get_blocks_if_their_solver_takes_them(pc, solver, petsc_options):
    if solver == "mumps" and not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("needs MUMPS")
    petsc_options(bcg_sub_pc_type="lu", bcg_sub_pc_factor_mat_solver_type=solver)
    result = check(distribute(A), pc=pc, block_size=3)
    assert result.statistics.pc_application == ("by blocks" if solver == "mumps" else "by columns")


@pytest.mark.parametrize("by_blocks", [False, True])
def test_a_python_pc(by_blocks):
    operator = distribute(A)
    pc = python_pc(operator, lambda x: x / rows_of(operator, A.diagonal()), by_blocks)
    result = check(operator, pc=pc)
    assert result.statistics.pc_application == ("by blocks" if by_blocks else "by columns")
    assert abs(result.iterations - check(operator, pc="jacobi").iterations) <= 1


def test_a_pc_without_operators_gets_a():
    pc = PETSc.PC().create()
    pc.setType("jacobi")
    assert check(distribute(A), pc=pc).statistics.pc_type == "jacobi"


@pytest.mark.parametrize("kernel", kernels.available(PETSc.ScalarType))
def test_every_kernel_takes_the_same_steps(kernel):
    expected, Y = solve(A, B, pc="jacobi", max_it=9, kernel="numpy")
    result, X = solve(A, B, pc="jacobi", max_it=9, kernel=kernel)
    assert result.statistics.kernel == kernel
    assert_allclose(X, Y, rtol=1e-9)
    assert_allclose(result.history.upper, expected.history.upper, rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "pc"), [("baij", "cholesky"), *(("sbaij", pc) for pc in ("cholesky", "ilu", "sor"))]
)
def test_preconditioners_by_name_on_blocks(kind, pc):
    if COMPLEX and kind == "sbaij":
        pytest.skip("a stored triangle is not copied")
    whole = laplacian(10, 12)
    operator = distribute(whole, block=2)
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result = check(operator.convert(kind, PETSc.Mat()), whole, pc=pc)
    assert result.iterations <= (2 if pc == "cholesky" else 16)


def test_a_typo_gets_the_nearest_name():
    with pytest.raises(ValueError, match="did you mean 'jacobi'"):
        solve(A, B, pc="jacoby")
    with pytest.raises(TypeError, match="did you mean 'max_it'"):
        distbcg.BlockCG(A, maxit=3)
