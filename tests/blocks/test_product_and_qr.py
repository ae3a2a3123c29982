"""The packed product against PETSc's, and TSQR."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import COMPLEX, WORLD, distribute, rows_of
from truth import laplacian, random_block

from distbcg._base import capi
from distbcg.analysis.analyze import Scope, analyze
from distbcg.blocks import entries, kernels, qr
from distbcg.blocks.block import Block
from distbcg.blocks.matrix import Matrix
from distbcg.blocks.operators import BlockOperators
from distbcg.blocks.profile import Profile
from distbcg.preconditioners.diagonal import Diagonal

pytestmark = [pytest.mark.mpi, pytest.mark.builds]


@cache
def patterns():
    rng = np.random.default_rng(0)
    scattered = sp.random(500, 500, 0.004, random_state=0)
    nodes = sp.kron(laplacian(60, 5), np.ones((4, 4)), format="csr")
    nodes.data = rng.standard_normal(nodes.nnz)
    grid = laplacian(41, 11, 9).tocsr()
    grid.data = rng.standard_normal(grid.nnz) * (rng.random(grid.nnz) < 0.97)
    grid.eliminate_zeros()
    stray = sp.lil_matrix(grid.shape)
    stray[700, ::50] = stray[3, 2000] = stray[2001, 1] = 1
    thin = np.arange(630).reshape(-1, 3, 3).transpose(1, 0, 2).ravel()  # whole chunks read other ranks
    return {
        "grid": grid + stray,  # by diagonals, but for some slices
        "band": laplacian(150, 13),
        "scattered": scattered + scattered.T,
        "nodes": nodes + nodes.T,
        "thin": sp.kron(laplacian(3, 7, 10), rng.random((3, 3)), format="csr")[thin][:, thin],
        "one": sp.eye(1),
    }


@pytest.mark.skipif(COMPLEX, reason="the packed product is real")
@pytest.mark.parametrize("kernel", kernels.LANES)
@pytest.mark.parametrize("layout", ["uneven", "empty"])
@pytest.mark.parametrize("name", patterns())
def test_the_packed_product_equals_petscs(name, layout, kernel):
    whole = patterns()[name]
    operator = distribute(whole, layout)
    scopes = [Scope(kernel, path, symmetry_only=True) for path in ("auto", "petsc")]
    analyses = [analyze(operator, scope, Profile()) for scope in scopes]
    spaces = [BlockOperators(each.matrix, each.projector, Diagonal("none", None, each)) for each in analyses]
    for widths in ([1], [2], [3, 2], [16], [17], [1, 40, 12]):
        source = random_block(whole.shape[0], sum(widths)) - 0.5
        outcomes = []
        for space in spaces:
            S, T = space.allocate(sum(widths)), space.allocate(sum(widths))
            S.array[...], T.array[...] = rows_of(operator, source), np.nan
            grams = space.sum(space.multiply_gram(S.block, T.block, widths))
            outcomes.append((T.array.copy(), grams))
            S.destroy(), T.destroy()
        assert_allclose(outcomes[0][0], rows_of(operator, whole @ source), atol=1e-12)
        for packed, petsc in zip(*outcomes, strict=True):
            assert_allclose(packed, petsc, atol=1e-10)
    for analysis in analyses:
        analysis.destroy()


@pytest.mark.skipif(
    COMPLEX or WORLD.size > 1, reason="the packed product is real, and halos have no diagonals"
)
@pytest.mark.parametrize("name", patterns())
def test_only_grids_are_stored_by_diagonals(name):
    matrix = Matrix(distribute(patterns()[name]), kernels.select(float), "auto", Profile())
    assert (matrix.product(2, True).diagonals is not None) == (name in ("grid", "band"))
    matrix.destroy()


@pytest.mark.parametrize("name", patterns())
@pytest.mark.parametrize("layout", ["uneven", "empty"])
@pytest.mark.parametrize("has_c_interface", [True, False])
def test_the_stored_rows_are_petscs(name, layout, has_c_interface, monkeypatch):
    if not has_c_interface:
        monkeypatch.setattr(capi, "function", lambda name: None)
    operator = distribute(patterns()[name], layout)
    rows = np.arange(*operator.getOwnershipRange())[::3]
    assert sorted(entries.columns_in(operator, rows)) == sorted(
        j for i in rows for j in operator.getRow(i)[0]
    )
    for ours, theirs in zip(entries.stored_csr(operator), operator.getValuesCSR(), strict=True):
        assert ours.dtype == theirs.dtype and (ours == theirs).all()
        ours[:] = 0  # a copy
    assert operator.norm() > 0


@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_tsqr_of_a_deficient_block(layout):
    whole = random_block(9, 5)[:, [0, 1, 1, 3, 4]] * [1, 1e-9, 1, 0, 1]
    W = Block(np.array(rows_of(distribute(sp.eye(9), layout), whole), order="F"))
    R = qr.tsqr(WORLD, W)
    Q = np.concatenate(WORLD.allgather(W.array))
    assert_allclose(Q.conj().T @ Q, np.eye(5), atol=1e-14)
    assert_allclose(Q @ np.triu(R), whole, rtol=1e-11)
