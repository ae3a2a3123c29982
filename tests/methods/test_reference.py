"""The paper's four problems, and enclosure of the true error at every iteration."""

import numpy as np
import pytest
from support import COMPLEX, WORLD, gather_sparse
from truth import PAPER, SMALL, assert_bounded, matrix, random_block, smallest_eigenvalue, traced

import distbcg

pytestmark = pytest.mark.mpi

# Iterations until the true error, and until the upper bound, is under 1e-8; and the smallest error.
DR_BCG = {
    "poisson": (44, 46, 5e-15),
    "bcsstk01": (15, 16, 4e-14),
    "662_bus": (230, 252, 1e-13),
    "nos7": (560, 605, 3e-11),
}


def paper_run(name, **options):
    m, mu = PAPER[name]
    A = matrix(name)
    result, truth, errors = traced(A, random_block(A.shape[0], m, seed=1), mu=mu, delay=1, **options)
    return result, (errors / truth.norm).max(axis=1), (result.history.upper / truth.norm).max(axis=1), errors


def first_under(values, level=1e-8):
    assert values.min() < level
    return int(np.argmax(values < level))


def assert_enclosed(result, errors, floor):
    above = errors > floor
    assert above.sum() > errors.size / 2
    assert (result.history.lower <= errors * (1 + 1e-3))[above].all()
    assert (errors <= result.history.upper * (1 + 1e-3))[above].all()
    assert_bounded(result, errors[-1])


@pytest.mark.parametrize("name", PAPER)
def test_dr_bcg_reproduces_the_reference_figures(name):
    result, error, upper, errors = paper_run(name, rtol=1e-17, layout="uneven")
    ideal, bound, smallest = DR_BCG[name]
    assert first_under(error) == pytest.approx(ideal, rel=0.1)
    assert first_under(upper) == pytest.approx(bound, rel=0.1)
    assert error[-1] < 10 * smallest
    assert result.certified
    assert_enclosed(result, errors, 100 * errors.min(axis=0))


@pytest.mark.parametrize(("name", "iterations"), [("poisson", 44), ("662_bus", 267)])
def test_bcg_converges_where_the_reference_does(name, iterations):
    result, error, _, errors = paper_run(name, method="bcg")
    assert first_under(error) == pytest.approx(iterations, rel=0.15)
    assert_enclosed(result, errors, 0)


@pytest.mark.parametrize("name", ["bcsstk01", "nos7"])
def test_bcg_stalls_where_the_reference_does_and_says_so(name):
    result, error, _, errors = paper_run(name, method="bcg", max_it=40 if name == "bcsstk01" else 700)
    assert 1e-8 < error.min() < 0.1
    assert result.reason in (distbcg.Reason.BREAKDOWN, distbcg.Reason.ITERATION_LIMIT)
    assert_bounded(result, errors[-1])


@pytest.mark.parametrize("name", SMALL)
def test_bounds_enclose_the_error_with_jacobi(name):
    A = matrix(name)
    mu = 0.99 * WORLD.bcast(smallest_eigenvalue(A, jacobi=True) if WORLD.rank == 0 else None)
    result, truth, errors = traced(
        A, random_block(A.shape[0], 6), pc="jacobi", mu=mu, delay=1, layout="empty"
    )
    assert result.converged and result.certified
    assert_enclosed(result, errors, 1e-9 * truth.norm)


@pytest.mark.parametrize("pc", ["icc", "gamg"])
@pytest.mark.parametrize(
    ("problem", "shape"), [("poisson2d", (21, 19)), ("poisson3d", (7, 8, 9)), ("elasticity3d", (12, 3, 4))]
)
def test_bounds_enclose_the_error_on_the_gallery(problem, shape, pc):
    distributed = getattr(distbcg.gallery, problem)(*shape)
    A = gather_sparse(distributed)
    distributed.destroy()
    result, truth, errors = traced(A, random_block(A.shape[0], 4), pc=pc, delay=1)
    assert result.converged
    assert_enclosed(result, errors, 1e-11 * truth.norm)


@pytest.mark.builds
@pytest.mark.skipif(not COMPLEX, reason="needs a complex PETSc")
def test_a_complex_hermitian_matrix():
    A = matrix("mhd1280b")
    result, truth, errors = traced(A, random_block(1280, 3), pc="jacobi", mu="certify")
    assert result.converged and result.certified
    assert_enclosed(result, errors, 1e-11 * truth.norm)
