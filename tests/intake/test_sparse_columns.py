"""A sparse B gives what the dense one gives, and an X in a store what one in memory does."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, PETSc, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg.analysis import reordering
from distbcg.intake.store import Store

pytestmark = pytest.mark.mpi
K = with_phases(laplacian(12, 11))
B = random_block(132, 70) * (random_block(132, 70, 1).real < 0.03)


def as_aij(A, dense):
    mine = sp.csr_matrix(rows_of(A, dense).astype(PETSc.ScalarType))
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    return PETSc.Mat().createAIJ((A.getSizes()[0], (PETSc.DECIDE, dense.shape[1])), csr=csr)


class Shelf(Store):
    def __init__(self, rows):
        self.rows, self.widest = rows, 0

    def load(self, columns, X):
        X[...] = self.rows[:, columns]

    def save(self, columns, X):
        self.rows[:, columns], self.widest = X, max(self.widest, len(columns))

    def whole(self):
        return np.concatenate(WORLD.allgather(self.rows))


@pytest.mark.builds
@pytest.mark.parametrize(("layout", "pc"), [("uneven", "jacobi"), ("empty", "amg")])
def test_sparse_forms_of_b(layout, pc):
    A = distribute(K, layout)
    mine = rows_of(A, B)
    for form in as_aij(A, B), mine if WORLD.rank == 1 else sp.coo_array(mine):
        result = distbcg.solve(A, form, pc=pc)
        assert_solved(K, B, result, gather(result.X))


def test_entries_stored_twice_add_up_and_b_is_left_alone():
    twice = sp.coo_matrix((np.array([100, 100], np.int8), ([3, 3], [0, 0])), shape=(132, 1))
    result = distbcg.solve(K, twice)
    assert_solved(K, 200 * np.eye(132)[:, [3]], result, gather(result.X))
    assert twice.nnz == 2


def test_bad_sparse_columns_are_refused_on_all_ranks():
    A, bad = distribute(K, "uneven"), B.copy()
    bad[-1, 5] = np.nan
    with pytest.raises(ValueError, match="B holds NaN or Inf in column 5"):
        distbcg.solve(A, as_aij(A, bad))
    with pytest.raises(ValueError, match="B has 131 rows"):
        distbcg.solve(A, sp.csr_matrix(B[1:]))
    with pytest.raises(TypeError, match="x0 must be a dense Mat"):
        distbcg.solve(A, as_aij(A, B), as_aij(A, B))
    with pytest.raises(ValueError, match="B is not assembled"):
        distbcg.solve(A, PETSc.Mat().createAIJ((A.getSizes()[0], (PETSc.DECIDE, 2)), nnz=1))


def test_skipped_sparse_columns_have_their_residuals():
    A = distribute(K, "empty")
    result = distbcg.solve(A, as_aij(A, B), block_size=8, monitor=lambda progress: True)
    np.testing.assert_allclose(result.residual[64:], np.linalg.norm(B[:, 64:], axis=0))


def test_sparse_electrodes_are_the_dense_ones():
    A = distbcg.gallery.ground(6)
    sparse, dense = (distbcg.gallery.electrodes(A, 9, 2, sparse=each) for each in (True, False))
    assert (gather_sparse(sparse).toarray() == gather(dense)).all() and gather_sparse(sparse).nnz == 18


@pytest.mark.parametrize("pc", ["jacobi", "amg"])
@pytest.mark.parametrize("start", ["zero", "array", "store", "wrong mu"])
def test_a_store_gets_the_solution_a_batch_at_a_time(start, pc, monkeypatch):
    if start != "array":  # rows in the solver's own order
        monkeypatch.setattr(reordering, "LEAST_ROWS", 0)
        monkeypatch.setattr(reordering.Reordering, "_scatter", lambda self, A: 9.0 * (A is self._original))
    A = distribute(K, "uneven")
    guess = rows_of(A, np.linalg.solve(K.toarray(), B) * (1 + 1e-11)).astype(PETSc.ScalarType)
    shelf = Shelf(guess if start == "store" else 0 * guess)
    x0, mu = {"array": guess, "store": shelf}.get(start), 5.0 if start == "wrong mu" else "auto"
    with distbcg.BlockCG(A, pc=pc, mu=mu, probe=x0 is None) as solver:
        result = solver.solve(as_aij(A, B), x0, shelf)
    assert_solved(K, B, result, shelf.whole())
    assert result.X is shelf and shelf.widest <= 64
    assert (result.iterations == 0) == (x0 is not None)
    assert (result.statistics.numbering == "as given") == (start == "array")
    assert any("disproved" in warning for warning in result.warnings) == (start == "wrong mu")


@pytest.mark.skipif(WORLD.size > 1, reason="each rank would do the same")
def test_a_sparse_b_is_never_expanded_whole():
    n, m = 4000, 640
    A = sp.diags([-0.01, 1, -0.01], [-1, 0, 1], shape=(n, n)).tocsr()
    tracemalloc.start()
    result = distbcg.solve(A, sp.eye(n, m), rtol=1e-2)  # X is mapped, and not traced
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 8 * n * m
