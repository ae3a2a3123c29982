"""The host's `mult` and `apply` get Vecs of the kind that KSPCG would give them."""

import numpy as np
import pytest
from support import WORLD, PETSc, distribute, gather, rows_of
from truth import assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg.blocks.columns import Columns

pytestmark = [pytest.mark.mpi, pytest.mark.builds]

N = 60
A = with_phases(laplacian(6, 10))
B = random_block(N, 3)


class Ghosted:
    """A's rows on this rank, as an operator and as Jacobi, both of which work on local forms."""

    def __init__(self, layout):
        self.assembled = distribute(A, layout)
        own = rows_of(self.assembled, np.arange(N))
        self._ghosts = np.setdiff1d(A[own].indices, own).astype(PETSc.IntType)
        self._rows, self._diagonal = A[own][:, np.r_[own, self._ghosts]], A.diagonal()[own]

    def vec(self, values=None):
        vec = PETSc.Vec().createGhost(self._ghosts, self.assembled.getSizes()[0])
        vec.setArray(rows_of(self.assembled, np.zeros(N) if values is None else values))
        return vec

    def mult(self, mat, x, y):
        x.ghostUpdate()
        with x.localForm() as source, y.localForm() as target:
            target.setArray(np.r_[self._rows @ source.array_r, np.full(len(self._ghosts), np.nan)])
        y.stateIncrease()

    def apply(self, pc, x, y):
        x.ghostUpdate()
        with x.localForm() as source:
            y.setArray(source.array_r[: len(self._diagonal)] / self._diagonal)


class Creating(Ghosted):
    def createVecs(self, mat):
        return self.vec(), self.vec()


def python_mat(context, like):
    mat = PETSc.Mat().createPython(like.getSizes(), context)
    mat.setUp()
    return mat


@pytest.mark.parametrize("layout", ["even", "empty"])
def test_ghosted_vecs_from_create_vecs(layout):
    context = Creating(layout)
    operator = python_mat(context, context.assembled)
    plain = context.assembled.createVecLeft()
    plain.setArray(rows_of(operator, B[:, 0]))
    for rhs, whole in ((rows_of(operator, B), B), (plain, B[:, 0])):
        result = distbcg.solve(operator, rhs, pc=PETSc.PC().createPython(context))
        assert_solved(A, whole, result, gather(result.X))


@pytest.mark.parametrize("is_assembled", [False, True])
def test_ghosted_vecs_from_x_and_b_also_for_a_later_block(is_assembled):
    context = Ghosted("uneven")
    operator = context.assembled if is_assembled else python_mat(context, context.assembled)
    b, x = context.vec(B[:, 0]), context.vec()
    assert_solved(A, B[:, 0], result := distbcg.solve(operator, b), gather(result.X))
    for kind in ("python", "cg"):
        ksp = PETSc.KSP().createPython(distbcg.KSP())
        ksp.setType(kind)
        ksp.setPC(PETSc.PC().createPython(context))
        ksp.setOperators(operator)
        ksp.setTolerances(rtol=1e-9)
        ksp.solve(b, x)
        np.testing.assert_allclose(A @ gather(x), B[:, 0], atol=1e-7)
        X = np.empty_like(rows_of(operator, B))
        assert_solved(A, B, result := distbcg.mat_solve(ksp, rows_of(operator, B), X), gather(result.X))
        ksp.destroy()


def test_petscs_own_matrices_and_preconditioners_get_the_columns_themselves(monkeypatch):
    context, apply, in_place = Ghosted("even"), Columns.apply, []

    def spy(self, operation, X, Y):
        def watched(x, y):
            in_place.append(np.shares_memory(x.array_r, X) and np.shares_memory(y.array_r, Y))
            operation(x, y)

        apply(self, watched, X, Y)

    monkeypatch.setattr(Columns, "apply", spy)
    assert distbcg.solve(context.assembled, context.vec(B[:, 0]), pc="sor", mu=1e-3).converged
    assert len(in_place) > 10 and all(in_place)


def test_nested_vecs():
    part = distribute(A, "uneven")

    class Blocks:
        def mult(self, mat, x, y):
            for scale, source, target in zip((1, 2), x.getNestSubVecs(), y.getNestSubVecs(), strict=True):
                part.mult(source, target)
                target.scale(scale)

    operator = PETSc.Mat().createPython(((2 * part.getLocalSize()[0], 2 * N),) * 2, Blocks())
    operator.setUp()
    b = PETSc.Vec().createNest([part.createVecLeft() for _ in range(2)])
    b.set(1)
    first, second = map(gather, distbcg.solve(operator, b, rtol=1e-10).X.getNestSubVecs())
    np.testing.assert_allclose(A @ np.column_stack([first, 2 * second]), 1, atol=1e-8)


def test_vecs_with_a_dm():
    grid = PETSc.DMDA().create([N], stencil_width=1, boundary_type=["ghosted"])

    class Stencil:
        def mult(self, mat, x, y):
            dm = x.query("__PETSc_dm")  # getDM miscounts references in petsc4py 3.18
            local = dm.createLocalVec()
            dm.globalToLocal(x, local)
            u = local.array_r.copy()
            y.setArray(2 * u[1:-1] - u[:-2] - u[2:])
            local.destroy()

    b = grid.createGlobalVec()
    operator = PETSc.Mat().createPython((b.getSizes(),) * 2, Stencil())
    operator.setUp()
    b.setArray(rows_of(operator, B[:, 0]))
    assert_solved(laplacian(N), B[:, 0], result := distbcg.solve(operator, b), gather(result.X))
    ksp = PETSc.KSP().create()
    ksp.setDM(grid)
    ksp.setDMActive(*[ksp.DMActive.ALL] if hasattr(ksp, "DMActive") else [], False)
    ksp.setOperators(operator)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-8)
    rhs = rows_of(operator, B)
    assert_solved(laplacian(N), B, result := distbcg.mat_solve(ksp, rhs, 0 * rhs), gather(result.X))


def test_a_null_space_function_gets_them_too():
    context, seen = Ghosted("even"), []
    whole = laplacian(N).tolil()
    whole[0, 0] = whole[-1, -1] = 1
    operator = distribute(whole)

    def remove(space, vec):
        with vec.localForm() as local:
            seen.append(bool(local) and local.handle != vec.handle)
        vec.shift(-vec.sum() / N)

    space = PETSc.NullSpace().create(comm=WORLD)
    space.setFunction(remove)
    operator.setNullSpace(space)
    rhs = B[:, 0] - B[:, 0].mean()
    result = distbcg.solve(operator, context.vec(rhs), stop="residual")
    np.testing.assert_allclose(whole @ gather(result.X), rhs, atol=1e-6)
    assert seen and all(seen)
